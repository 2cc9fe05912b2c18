import type { Attributes, BatchObservableResult, Meter } from '@opentelemetry/api';
import { processWide } from '../process-wide.js';

/** A queue's depth, its running tasks, and the seconds for which it has been throttled and its keys down. */
export type Levels = () => [depth: number, running: number, throttled: number, down: number];

/** The queues with one set of labels. Observed one by one, the last would overwrite the others. */
interface Series {
  queues: Set<Levels>;
  /** The times of those that have stopped, without which the counters would fall. */
  past: ReturnType<Levels>;
  stop(): void;
}

function startSeries(meter: Meter, labels: Attributes): Series {
  const instruments = [
    meter.createObservableGauge('paceline.queue.depth', { unit: '{task}', description: 'Tasks that wait' }),
    meter.createObservableGauge('paceline.queue.running', { unit: '{task}', description: 'Tasks that run' }),
    meter.createObservableCounter('paceline.queue.throttled', {
      unit: 's',
      description: 'Time during which a rate limit or a hold kept tasks from starting',
    }),
    meter.createObservableCounter('paceline.http.down', {
      unit: 's',
      description: 'Time for which servers were down, summed over the keys',
    }),
  ];
  const observe = (result: BatchObservableResult): void => {
    const all = [series.past, ...[...series.queues].map((levels) => levels())];
    for (const [index, instrument] of instruments.entries()) {
      result.observe(
        instrument,
        all.reduce((sum, levels) => sum + levels[index], 0),
        labels,
      );
    }
  };
  const series: Series = {
    queues: new Set(),
    past: [0, 0, 0, 0],
    stop: () => meter.removeBatchObservableCallback(observe, instruments),
  };
  meter.addBatchObservableCallback(observe, instruments);
  return series;
}

/** Adds a queue's levels to those of the others with its labels. Returns a function that takes them out again. */
export function observeLevels(meter: Meter, labels: Attributes, levels: Levels): () => void {
  const byMeter = processWide('otelSeries', () => new WeakMap<Meter, Map<string, Series>>());
  const all = byMeter.get(meter) ?? new Map<string, Series>();
  const id = JSON.stringify(Object.entries(labels).sort());
  const series = all.get(id) ?? startSeries(meter, labels);
  byMeter.set(meter, all.set(id, series));
  series.queues.add(levels);
  return () => {
    if (!series.queues.delete(levels)) return;
    const [, , throttled, down] = levels();
    series.past = [0, 0, series.past[2] + throttled, series.past[3] + down];
    if (series.queues.size === 0 && all.delete(id)) series.stop();
  };
}
