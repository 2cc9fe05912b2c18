import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import {
  concurrency,
  createQueue,
  fixedWindow,
  slidingWindow,
  spacing,
  tokenBucket,
  weightedWindow,
} from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const tokens = () => slidingWindow({ limit: 100, interval: '1m', unit: 'tokens' });
const TOKENS = { kind: 'slidingWindow', unit: 'tokens', limit: 100, interval: 60_000, remaining: 20 };

test('a snapshot names the limit that binds, is safe for JSON, and is what console.log shows', async () => {
  const queue = createQueue({ name: 'llm', limits: [concurrency(Infinity), tokens()] });
  const heard = [];
  queue.on('throttled', ({ blockedBy }) => heard.push(blockedBy));
  queue.pushAll([1, 2], { cost: { tokens: 80 } });
  await clock.tickAsync(1000);
  const snapshot = queue.inspect();
  expect(snapshot).toStrictEqual({
    ...{ name: 'llm', size: 1, running: 0, succeeded: 1, failed: 0, retried: 0, dropped: 0, isPaused: false },
    limits: [{ kind: 'concurrency', unit: 'tasks' }, TOKENS],
    blockedBy: { reason: 'limit', ms: 59_000, limit: TOKENS },
    etaMs: 59_000,
  });
  expect(JSON.parse(JSON.stringify(snapshot))).toStrictEqual(snapshot);
  expect(heard).toEqual([{ reason: 'limit', ms: 60_000, limit: TOKENS }]);
  expect(inspect(queue)).toMatch(/^Queue \{\s+name: 'llm'.*blockedBy.*slidingWindow/s);
  queue.clear();
  await finish(queue.close()).catch(() => {});
});

test.each([
  ['nothing', () => {}, undefined],
  ['a pause', (queue) => queue.pause() ?? queue.take(), { reason: 'pause' }],
  ['the cap', (queue) => [queue.acquire(), queue.take()], { reason: 'concurrency' }],
  ['a hold', (queue) => queue.holdFor(500) ?? queue.take(), { reason: 'hold', ms: 500 }],
  ['a delay', (queue) => queue.take({ delay: 50 }), { reason: 'delay' }],
  ['a gap', (queue) => queue.take({ gap: 50, key: 'a' }), { reason: 'gap', ms: 50, key: 'a' }],
  [
    "a key's limit",
    (queue) => [1, 2].map(() => queue.take({ key: 'a', cost: { tokens: 80 } })),
    { reason: 'limit', ms: 60_000, limit: TOKENS, key: 'a' },
  ],
])('blockedBy tells of %s', (_name, act, blockedBy) => {
  const queue = createQueue({ concurrency: 1, perKey: () => [tokens()] });
  act(queue);
  expect(queue.inspect().blockedBy).toStrictEqual(blockedBy);
  if (blockedBy?.key) expect(queue.inspect({ key: 'a' })).toMatchObject({ key: 'a', size: 1, blockedBy });
  expect(queue.inspect({ key: 'other' })).toMatchObject({ size: 0, limits: [] });
  queue.clear();
});

describe('the ETA', () => {
  const rate = { limit: 10, interval: 1000 };

  test.each([
    ['a cap', { concurrency: 4 }],
    ['a concurrency policy', { limits: [concurrency(4)] }],
    ['a cap and a looser limit', { concurrency: 1, limits: [slidingWindow({ limit: 99, interval: 1000 })] }],
    ["a key's limit", { perKey: () => [slidingWindow(rate)] }],
    ...[slidingWindow, fixedWindow, weightedWindow, tokenBucket, spacing].map((make) => [
      make.name,
      { limits: [make(rate)], maxTransit: '1s' },
    ]),
  ])('is within a tenth under %s', async (_name, options) => {
    const queue = createQueue(options);
    const key = options.perKey && 'a';
    const done = track(queue.pushAll(recorder().tasks(205, 70), { key }));
    await clock.tickAsync(1500);
    const { etaMs } = queue.inspect();
    await clock.runAllAsync();
    expect(Math.abs(etaMs / (done.at - 1500) - 1)).toBeLessThan(0.1);
    expect(queue.inspect().etaMs).toBe(0);
  });

  test.each([
    ['before any task has ended under a cap', { concurrency: 1 }],
    ['in a pause', { paused: true }],
    ["under a policy of the user's", { limits: [{ waitFor: () => 1000, charge() {} }] }],
    ['over several limited keys', { perKey: () => [spacing({ interval: 50 })] }],
  ])('is absent %s', (_name, options) => {
    const queue = createQueue(options);
    for (const key of 'abab') queue.push(() => sleep(10), { key });
    expect('etaMs' in queue.inspect()).toBe(false);
    queue.clear();
  });

  test('asks no more of a long backlog than of a short one', () => {
    let reads = 0;
    const store = {
      add() {},
      remove() {},
      peek: () => void reads++,
      block() {},
      unblock() {},
      list: () => [reads++].slice(1),
    };
    const queue = createQueue({ store, concurrency: 1 });
    queue.acquire();
    for (let n = 0; n < 100; n++) queue.take();
    reads = 0;
    expect([queue.inspect().size, reads]).toEqual([100, 0]);
  });
});

test('tasks lists each state with its time, and cancel takes a predicate', async () => {
  const queue = createQueue({ concurrency: 1, retry: { delay: 1000, jitter: false } });
  track(queue.push(() => sleep(10).then(() => Promise.reject('once')), { id: 'retry', retry: 1 }));
  queue.push(() => sleep(500), { id: 'runs' });
  const late = track(queue.take({ id: 'late', key: 'k', delay: 60 }));
  await clock.tickAsync(100);
  expect(queue.tasks().map(({ id, state, attempt, ms }) => [id, state, attempt, ms])).toEqual([
    ['runs', 'running', 1, 90],
    ['retry', 'delayed', 1, 90],
    ['late', 'waiting', 0, 40],
  ]);
  expect(queue.tasks({ key: 'k' })).toHaveLength(1);
  expect([queue.cancel(({ id }) => id === 'runs'), queue.cancel(({ key }) => key === 'k')]).toEqual([false, true]);
  await clock.runAllAsync();
  expect(late.error.name).toBe('CancelledError');
});

test('cancel refuses an async predicate, and cancels nothing', () => {
  const queue = createQueue({ paused: true });
  queue.push(() => 1);
  expect(() => queue.cancel(async () => false)).toThrow('must answer at once');
  expect(queue.size).toBe(1);
  queue.clear();
});

test('whenNoneRunning resolves after a pause, while tasks still wait', async () => {
  const queue = createQueue({ concurrency: 2 });
  queue.pushAll(recorder().tasks(5, 100));
  await clock.tickAsync(150);
  queue.pause();
  await finish(queue.whenNoneRunning());
  expect([performance.now(), queue.size]).toEqual([200, 1]);
  queue.clear();
});

test("an ETA counts neither a cancelled task's delay nor another key's", () => {
  const queue = createQueue();
  const push = (key, delay) => queue.push(() => {}, { key, delay });
  push('a', 1000);
  push('b', 5000);
  queue.cancel(push('a', '1h'));
  expect([queue.inspect().etaMs, queue.inspect({ key: 'a' }).etaMs]).toEqual([5000, 1000]);
  queue.clear();
});
