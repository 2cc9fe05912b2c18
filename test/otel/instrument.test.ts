import {
  AggregationTemporality,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { expect, test } from 'vitest';
import { createQueue, spacing } from '../../src/index.js';
import { instrument } from '../../src/otel/index.js';
import { clock, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

function instrumented(queue, options = {}) {
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE);
  const reader = new PeriodicExportingMetricReader({ exporter, exportIntervalMillis: 1e9 });
  const meterProvider = new MeterProvider({ readers: [reader] });
  const stop = instrument(queue, { meterProvider, ...options });
  async function collect() {
    const flushed = reader.forceFlush();
    await clock.tickAsync(0);
    await flushed;
    const { metrics } = exporter.getMetrics().at(-1).scopeMetrics[0];
    return Object.fromEntries(
      metrics.map(({ descriptor, dataPoints }) => [descriptor.name.replace('paceline.', ''), dataPoints]),
    );
  }
  return { stop, collect, meterProvider };
}

test('reports depth, running, wait and run time, retries, drops and time throttled', async () => {
  const queue = createQueue({ name: 'api', limits: [spacing({ interval: '1s' })], maxQueued: 1, retry: { delay: 0 } });
  const { collect } = instrumented(queue, { attributes: { region: 'eu' } });
  queue.push(({ attempt }) => sleep(500).then(() => attempt === 1 && Promise.reject(new Error('once'))), {
    key: 'tenant',
  });
  queue.push(() => sleep(250));
  track(queue.push(() => {}));
  await clock.tickAsync(400);
  const attributes = { 'paceline.queue': 'api', region: 'eu' };
  expect(await collect()).toMatchObject({
    'queue.depth': [{ value: 1, attributes }],
    'queue.running': [{ value: 1 }],
    'queue.throttled': [{ value: 0.4 }],
  });
  await clock.tickAsync(5000);
  const metrics = await collect();
  expect(metrics).toMatchObject({
    'queue.depth': [{ value: 0 }],
    'queue.throttled': [{ value: 2 }],
    'task.wait_time': [{ value: { count: 3, sum: 2.5 } }],
    'task.run_time': [
      { value: { count: 1, sum: 0.5 }, attributes: { 'paceline.outcome': 'retry' } },
      { value: { count: 2, sum: 0.75 }, attributes: { 'paceline.outcome': 'success' } },
    ],
    'task.retries': [{ value: 1 }],
    'task.drops': [{ value: 1, attributes: { 'error.type': 'QueueFullError' } }],
  });
  expect(JSON.stringify(metrics)).not.toContain('tenant');
});

test('labels with the key when asked, and stops', async () => {
  const queue = createQueue();
  const { collect, stop } = instrumented(queue, { keyLabel: true });
  await queue.take({ key: 'a' });
  stop();
  await queue.take({ key: 'b' });
  expect((await collect())['task.wait_time'].map((point) => point.attributes)).toEqual([{ 'paceline.key': 'a' }]);
});

test('queues with equal labels add up, and the throttled time of one that stops is kept', async () => {
  const queues = [createQueue(), createQueue()];
  const { collect, stop, meterProvider } = instrumented(queues[0]);
  instrument(queues[1], { meterProvider });
  for (const queue of queues) queue.holdFor('1m') ?? queue.pushAll([1, 2]);
  await clock.tickAsync(1000);
  expect(await collect()).toMatchObject({ 'queue.depth': [{ value: 4 }], 'queue.throttled': [{ value: 2 }] });
  stop();
  await clock.tickAsync(1000);
  expect(await collect()).toMatchObject({ 'queue.depth': [{ value: 2 }], 'queue.throttled': [{ value: 3 }] });
});

test('counts refusals by status, and the time that a server is down while that goes on', async () => {
  const answer = (_path, now) => ({
    status: now < 1000 ? 429 : now >= 10_000 && now < 40_000 ? 502 : 200,
    headers: { 'retry-after': '1' },
  });
  const { call, queue } = scriptedFetch(answer);
  const { collect } = instrumented(queue);
  const outages = [];
  queue.on('up', ({ duration }) => outages.push(duration / 1000));
  call();
  await clock.tickAsync(10_000);
  for (let count = 0; count < 10; count++) call();
  await clock.tickAsync(20_000);
  const during = await collect();
  expect(during['http.refusals']).toMatchObject([{ value: 1, attributes: { 'http.response.status_code': 429 } }]);
  expect(during['http.down'][0].value).toBeCloseTo(20, 0);
  await clock.tickAsync(60_000);
  expect((await collect())['http.down'].map(({ value }) => value)).toEqual(outages);
});

test('stops counting a key as down once the queue has forgotten it', async () => {
  const { call, queue } = scriptedFetch(() => ({ status: 502 }), { outage: { wait: 0 } });
  const { collect } = instrumented(queue);
  for (let count = 0; count < 10; count++) call();
  await clock.tickAsync(86_400_000);
  expect((await collect())['http.down'][0].value).toBeCloseTo(600, -1);
});
