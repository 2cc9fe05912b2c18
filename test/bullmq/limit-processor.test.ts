import { Queue, Worker } from 'bullmq';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { limitProcessor } from '../../src/bullmq/index.js';
import { createQueue, RetryAfterError, slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { startChild } from '../support/children.js';
import { eventually, isMissing, startRedis } from '../support/programs.js';
import { busiestWindow } from '../support/windows.js';

describe.skipIf(isMissing('redis-server'))('on a real BullMQ', () => {
  let redis;
  let connection;
  beforeAll(async () => {
    redis = await startRedis();
    connection = { host: '127.0.0.1', port: redis.port };
  });
  afterAll(() => redis.stop());

  async function jobsFor(name, items, processor = undefined) {
    const jobs = new Queue(name, { connection });
    const worker = processor && new Worker(name, processor, { connection, concurrency: 2 });
    onTestFinished(() => Promise.all([worker?.close(), jobs.close()]));
    await jobs.addBulk(items.map((data) => ({ name, data })));
    return jobs;
  }

  test('a short wait stays in the worker, and a cost can be corrected', async () => {
    const tokens = slidingWindow({ limit: 100, interval: '1h', unit: 'tokens' });
    const queue = createQueue({ limits: [slidingWindow({ limit: 1, interval: 50 }), tokens] });
    const processor = limitProcessor(queue, (job, _token, _signal, { setCost }) => setCost({ tokens: job.data.n }), {
      cost: { tokens: 50 },
      maxWait: '10s',
    });
    const jobs = await jobsFor('short', [{ n: 1 }, { n: 2 }, { n: 3 }], processor);
    await eventually(async () => (await jobs.getCompletedCount()) === 3);
    expect([(await jobs.getCompleted()).map((job) => job.attemptsStarted), tokens.remaining()]).toEqual([
      [1, 1, 1],
      94,
    ]);
    expect(queue.stats().dropped).toBe(0);
  });

  test('a long wait hands jobs back without using an attempt, to return one by one, and holds up no other tenant', async () => {
    const queue = createQueue({ perKey: () => [slidingWindow({ limit: 1, interval: '10m' })] });
    const processor = limitProcessor(queue, () => {}, { key: (job) => job.data.tenant, maxWait: '1m' });
    const jobs = await jobsFor('long', [...Array(21).fill({ tenant: 'a' }), { tenant: 'b' }], processor);
    await eventually(async () => (await jobs.getCompletedCount()) === 2 && (await jobs.getDelayedCount()) === 20);
    const delayed = await jobs.getDelayed();
    const minutes = delayed.map((job) => job.delay / 60_000);
    expect(delayed.map((job) => job.attemptsMade)).toEqual(Array(20).fill(0));
    expect(Math.min(...minutes)).toBeCloseTo(10, 0);
    expect(Math.max(...minutes)).toBeLessThan(20);
    expect(busiestWindow(minutes, 0.1)).toBeLessThanOrEqual(3);
  });

  test('a daily limit that has room does not spread out the jobs that wait for a shorter one', async () => {
    const limits = [slidingWindow({ limit: 50, interval: '1m' }), slidingWindow({ limit: 500, interval: '1d' })];
    const jobs = await jobsFor(
      'daily',
      Array(100).fill({}),
      limitProcessor(createQueue({ limits }), () => {}),
    );
    await eventually(async () => (await jobs.getDelayedCount()) === 50);
    expect(Math.max(...(await jobs.getDelayed()).map((job) => job.delay))).toBeLessThan(125_000);
  });

  test("a RetryAfterError hands the job back, while other errors are BullMQ's to count", async () => {
    const runs = [];
    const processor = limitProcessor(createQueue({ retry: 5 }), (job) => {
      runs.push(job.data.kind);
      if (job.data.kind === 'broken') throw new Error('broken');
      if (job.attemptsStarted === 1) throw new RetryAfterError(100);
    });
    const jobs = await jobsFor('refused', [{ kind: 'broken' }, { kind: 'refused' }], processor);
    await eventually(async () => (await jobs.getCompletedCount()) === 1);
    const [[completed], [failed]] = await Promise.all([jobs.getCompleted(), jobs.getFailed()]);
    expect([runs, completed.attemptsMade, failed.failedReason]).toEqual([
      ['broken', 'refused', 'refused'],
      1,
      'broken',
    ]);
  });

  /** A worker that notes what it fetches and runs. */
  function watchedWorker(name, queue, options) {
    const seen = { fetched: 0, ran: [] };
    const processor = limitProcessor(queue, (job) => void seen.ran.push(job.name), { maxWait: 100, ...options });
    const worker = new Worker(name, processor, { connection, concurrency: 20 }).on('active', () => seen.fetched++);
    onTestFinished(() => worker.close());
    return seen;
  }
  const slow = () => [slidingWindow({ limit: 2, interval: 400 })];

  test.each([
    ['the queue', { limits: slow() }, {}],
    ['one key', { perKey: slow }, { key: 'tenant' }],
  ])('a backlog under a slow limit on %s is not fetched over and over', async (name, limits, options) => {
    await jobsFor(name, Array(500).fill({}));
    const seen = watchedWorker(name, createQueue(limits), options);
    await eventually(() => seen.ran.length >= 20);
    expect(seen.fetched).toBeLessThanOrEqual(500 + 10 * seen.ran.length);
  });

  test('urgent jobs go next under a limit that binds', async () => {
    const jobs = await jobsFor('urgent', []);
    const add = (count, name, priority) => jobs.addBulk(Array(count).fill({ name, data: {}, opts: { priority } }));
    await add(100, 'bulk', 100);
    const seen = watchedWorker('urgent', createQueue({ limits: slow() }));
    await eventually(() => seen.fetched >= 100 && seen.ran.length >= 4);
    await add(6, 'urgent', 1);
    const from = seen.ran.length;
    await eventually(() => seen.ran.length >= from + 12);
    // Two may have been on their way while the urgent ones were fetched.
    expect(seen.ran.slice(from, from + 8).filter((name) => name === 'urgent')).toHaveLength(6);
  });

  test.each([
    ["the queue's signal has aborted", () => ({ signal: AbortSignal.abort() })],
    [
      'the shared limits are down',
      () => ({
        shared: sharedLimits({
          client: { evalsha: () => Promise.reject(new Error('down')) },
          name: 'a',
          whenDown: 'reject',
        }),
      }),
    ],
  ])('jobs that never ran go back when %s', async (name, optionsFor) => {
    const jobs = await jobsFor(name, Array(5).fill({}));
    watchedWorker(
      name,
      createQueue(optionsFor()).on('error', () => {}),
    );
    await eventually(async () => (await jobs.getDelayedCount()) === 5);
    expect(await jobs.getFailedCount()).toBe(0);
  });

  test('a job whose cost can never fit fails', async () => {
    const jobs = await jobsFor('costly', [{}]);
    watchedWorker('costly', createQueue({ limits: slow() }), { cost: 3 });
    await eventually(async () => (await jobs.getFailedCount()) === 1);
    expect((await jobs.getFailed())[0].failedReason).toContain('can never fit');
  });

  test("two workers keep to each tenant's limit, and lose no job when one is killed", async () => {
    const rate = { limit: 4, interval: 500 };
    const workers = [1e6, 20].map((takes) =>
      startChild(new URL('./worker.js', import.meta.url), { connection, rate, takes }),
    );
    for (const worker of workers) onTestFinished(worker.kill);
    await eventually(() => workers.every(({ messages }) => messages.length > 0));
    const tenants = ['a', 'b', 'c'];
    const jobs = await jobsFor(
      'tenants',
      Array.from({ length: 48 }, (_, n) => ({ tenant: tenants[n % 3] })),
    );
    await eventually(() => workers[0].messages.length > 1);
    workers[0].kill();
    await eventually(async () => (await jobs.getCompletedCount()) === 48, 40_000);
    const starts = workers.flatMap(({ messages }) => messages.slice(1));
    expect(starts.length).toBeGreaterThan(48);
    for (const tenant of tenants) {
      expect(
        busiestWindow(
          starts.filter((start) => start.tenant === tenant).map(({ at }) => at),
          500,
        ),
      ).toBeLessThanOrEqual(4);
    }
  });
});
