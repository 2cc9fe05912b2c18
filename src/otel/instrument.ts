import { type Attributes, type MeterProvider, metrics } from '@opentelemetry/api';
import { flag, withMethods } from '../checks.js';
import type { Queue } from '../queue/types.js';
import { readOptions } from '../read-options.js';
import { type FinishEvent, ONLY_WATCHES, type QueueEvents, type TaskEvent } from '../task/events.js';
import { now } from '../time/clock.js';
import { DownTime } from './down-time.js';
import { observeLevels } from './levels.js';

/** The options of `instrument`. */
export interface InstrumentOptions {
  /** Default: the global one, which must be registered first. */
  meterProvider?: MeterProvider | undefined;
  /** Added to every measurement. */
  attributes?: Attributes | undefined;
  /** Label task metrics with the task's key. Each key is then a time series, so keep them few. Default false. */
  keyLabel?: boolean | undefined;
}

const SECONDS = {
  unit: 's',
  advice: { explicitBucketBoundaries: [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 3600] },
};

/**
 * Reports a queue's metrics to OpenTelemetry, labelled with its `name`. Returns a function that stops it.
 *
 * @example
 * const stop = instrument(createQueue({ name: 'github' }));
 */
export function instrument(queue: Queue, options?: InstrumentOptions): () => void {
  withMethods('a paceline queue', 'on', 'off', 'stats')(queue, 'instrument queue');
  const checks = {
    meterProvider: withMethods<MeterProvider>('a MeterProvider', 'getMeter'),
    attributes: withMethods<Attributes>('an object'),
    keyLabel: flag,
  };
  const { meterProvider = metrics, attributes, keyLabel } = readOptions(options, checks, 'instrument ');
  const meter = meterProvider.getMeter('paceline');
  const labels: Attributes = { ...(queue.name !== undefined && { 'paceline.queue': queue.name }), ...attributes };
  const labelsOf = ({ key }: Pick<TaskEvent, 'key'>): Attributes =>
    keyLabel && key !== undefined ? { ...labels, 'paceline.key': key } : labels;

  const waitTime = meter.createHistogram('paceline.task.wait_time', {
    ...SECONDS,
    description: 'The wait of each attempt',
  });
  const runTime = meter.createHistogram('paceline.task.run_time', {
    ...SECONDS,
    description: 'The run of each attempt',
  });
  const retries = meter.createCounter('paceline.task.retries', {
    unit: '{attempt}',
    description: 'Attempts tried again',
  });
  const drops = meter.createCounter('paceline.task.drops', { unit: '{task}', description: 'Tasks that never ran' });
  const refusals = meter.createCounter('paceline.http.refusals', {
    unit: '{request}',
    description: 'Requests that the server refused',
  });

  const downTime = new DownTime((key) => queue.stats({ key }).size > 0);
  let throttledMs = 0;
  let throttledSince: number | undefined;
  const throttledSoFar = (): number => throttledMs + (throttledSince === undefined ? 0 : now() - throttledSince);
  const ran = (event: FinishEvent, outcome: string): void =>
    runTime.record(event.duration / 1000, { ...labelsOf(event), 'paceline.outcome': outcome });
  function dropped(event: QueueEvents['dropped'][0]): void {
    // An abort's reason can be any value, and would make a series of each.
    const reason = event.error instanceof Error ? event.error.name : '_OTHER';
    drops.add(1, { ...labelsOf(event), 'error.type': reason });
  }

  const listeners: { [Name in keyof QueueEvents]?: (...args: QueueEvents[Name]) => void } = {
    start: (event) => {
      waitTime.record(event.waited / 1000, labelsOf(event));
      downTime.used(event.key);
    },
    success: (event) => ran(event, 'success'),
    // A submitted task that is dropped is told of as a failure, unless a listener takes care of drops.
    failure: (event) => (event.attempt > 0 ? ran(event, 'failure') : dropped(event)),
    retry: (event) => {
      ran(event, 'retry');
      retries.add(1, labelsOf(event));
    },
    dropped,
    refused: (event) =>
      refusals.add(1, { ...labelsOf(event), ...(event.status && { 'http.response.status_code': event.status }) }),
    down: ({ key }) => downTime.down(key),
    up: ({ key }) => downTime.up(key),
    throttled: () => {
      throttledSince = now();
    },
    unthrottled: () => {
      throttledMs = throttledSoFar();
      throttledSince = undefined;
    },
  };

  const entries = Object.entries(listeners) as [keyof QueueEvents, () => void][];
  for (const [name, listener] of entries) queue.on(name, Object.assign(listener, { [ONLY_WATCHES]: true }));
  const stopObserving = observeLevels(meter, labels, () => [
    queue.size,
    queue.running,
    throttledSoFar() / 1000,
    downTime.ms / 1000,
  ]);
  return () => {
    for (const [name, listener] of entries) queue.off(name, listener);
    stopObserving();
  };
}
