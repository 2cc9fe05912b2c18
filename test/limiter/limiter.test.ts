import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { describe, expect, test } from 'vitest';
import {
  adaptive,
  CancelledError,
  CostError,
  concurrency,
  createLimiter,
  createQueue,
  RetryAfterError,
  slidingWindow,
} from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: '1s', unit });
const all = (limit, tasks) => Promise.all(tasks.map((task) => limit(task)));
const DAY = 86_400_000;

describe('a limiter', () => {
  useFakeClock();

  test('starts a task inside the call, and the others in order as soon as they fit', async () => {
    const [limit, { tasks, starts }] = [createLimiter({ limits: [perSecond(2)] }), recorder()];
    const results = all(limit, tasks(5));
    expect([starts.length, limit.size, limit.running]).toEqual([2, 3, 2]);
    expect(await finish(results)).toEqual([0, 1, 2, 3, 4]);
    expect([starts, limit.size, limit.running, clock.countTimers()]).toEqual([[0, 0, 1000, 1000, 2000], 0, 0, 0]);
  });

  test.each([
    [300, [0, 1300, 2600]],
    [5000, [0, 1500, 3000]],
  ])('dates a call of %d ms at its end or after maxTransit, whichever is first', async (takes, expected) => {
    const { tasks, starts } = recorder();
    await finish(all(createLimiter({ limits: [perSecond(1)], maxTransit: 500 }), tasks(3, takes)));
    expect(starts).toEqual(expected);
  });

  test('gives each caller its own error, thrown or rejected, and frees the slot', async () => {
    const [limit, error] = [createLimiter({ concurrency: 1 }), new Error('mine')];
    const throwing = () => {
      throw error;
    };
    const outcomes = [throwing, () => Promise.reject(error), throwing, () => 7].map((fn) => track(limit(fn)));
    await clock.runAllAsync();
    expect(outcomes.map((outcome) => outcome.error ?? outcome.value)).toEqual([error, error, error, 7]);
  });

  test('wraps a function with its this, its arguments, and options that follow from them', async () => {
    const limit = createLimiter({ limits: [perSecond(10, 'tokens')] });
    function send(tokens) {
      return `${this.name} ${tokens}@${performance.now()}`;
    }
    const client = { name: 'a', send: limit.wrap(send, { cost: (tokens) => ({ tokens }) }) };
    expect(await finish(Promise.all([6, 4, 1].map((n) => client.send(n))))).toEqual(['a 6@0', 'a 4@0', 'a 1@1000']);
    await expect(client.send(-1)).rejects.toThrow('cost.tokens must be');
  });

  test("runs a waiting task in its caller's async context", async () => {
    const [limit, storage] = [createLimiter({ limits: [perSecond(1)] }), new AsyncLocalStorage()];
    const seen = [1, 2, 3].map((n) => storage.run(n, limit, () => storage.getStore()));
    expect(await finish(Promise.all(seen))).toEqual([1, 2, 3]);
  });

  test('rejects a cost that can never fit, at once or when the limit shrinks, and holds up nobody', async () => {
    const policy = perSecond(5);
    const limit = createLimiter({ limits: [policy] });
    const outcomes = [6, 5, 4, 2].map((cost) => track(limit(() => cost, { cost })));
    await clock.tickAsync(100);
    policy.update({ limit: 3 });
    await clock.runAllAsync();
    const never = (at) => ({ error: expect.any(CostError), at });
    expect(outcomes).toEqual([never(0), { value: 5, at: 0 }, never(100), { value: 2, at: 1000 }]);
  });

  test('is woken by an update', async () => {
    const [policy, { tasks, starts }] = [perSecond(1), recorder()];
    const done = all(createLimiter({ limits: [policy] }), tasks(3));
    await clock.tickAsync(100);
    policy.update({ limit: 3 });
    await finish(done);
    expect(starts).toEqual([0, 100, 100]);
  });

  test('one abort rejects many waiting tasks uncharged, and a running one, which keeps its slot until it returns', async () => {
    const [policy, stop, { task, starts }] = [perSecond(5), new AbortController(), recorder()];
    const limit = createLimiter({ limits: [policy], concurrency: 1 });
    const outcomes = Array.from({ length: 50 }, () => track(limit(task('', 500), { signal: stop.signal })));
    const other = limit(task());
    await clock.tickAsync(100);
    stop.abort('stop');
    expect([policy.remaining(), limit.running]).toEqual([4, 1]);
    await finish(other);
    expect([starts, outcomes]).toEqual([[0, 500], Array(50).fill({ error: 'stop', at: 100 })]);
    await expect(limit(task(), { signal: stop.signal })).rejects.toBe('stop');
  });

  test('leaves no listener on a signal', async () => {
    const [limit, { signal }] = [createLimiter({ concurrency: 1 }), new AbortController()];
    await finish(Promise.all([1, 2].map(() => limit(() => sleep(10), { signal }))));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('clear rejects the waiting tasks, leaves no timer, and keeps the history', async () => {
    const [limit, { task, starts }] = [createLimiter({ limits: [perSecond(1)] }), recorder()];
    const [first, second] = [limit(task('first')), limit(task())];
    void limit(task());
    limit.clear();
    expect([await first, limit.size, clock.countTimers()]).toEqual(['first', 0, 0]);
    await expect(second).rejects.toThrow(CancelledError);
    await finish(limit(task()));
    expect(starts).toEqual([0, 1000]);
  });

  test('waits 30 days, which is more than one timer can', async () => {
    const { tasks, starts } = recorder();
    await finish(all(createLimiter({ limits: [slidingWindow({ limit: 1, interval: '30d' })] }), tasks(2)));
    expect(starts).toEqual([0, 30 * DAY]);
  });

  test('lets tasks push from inside themselves, however deep', async () => {
    const limit = createLimiter();
    const descend = (depth) => limit(() => (depth === 20_000 ? depth : descend(depth + 1)));
    expect(await descend(0)).toBe(20_000);
  });

  test('works off a backlog of a million in order', async () => {
    const limit = createLimiter({ limits: [perSecond(250_000)], concurrency: 100 });
    let [inOrder, last] = [0, undefined];
    for (let n = 0; n < 1e6; n++) last = limit(() => (inOrder === n ? ++inOrder : 0));
    expect([await finish(last), performance.now()]).toEqual([1e6, 3000]);
  });

  test.each([
    ['a rate', () => perSecond(1)],
    ['a cap', () => concurrency({ limit: 1 })],
  ])('takes turns with a queue and another limiter on %s that they all have', async (_name, make) => {
    const [limits, { task, order, starts }] = [[make()], recorder()];
    const users = { a: createLimiter({ limits }), b: createQueue({ limits }).push, c: createLimiter({ limits }) };
    await finish(Promise.all(Object.entries(users).map(([name, run]) => all(run, Array(4).fill(task(name, 1000))))));
    expect([order.join(''), starts]).toEqual(['aabcabcabcbc', Array.from({ length: 12 }, (_, n) => n * 1000)]);
  });

  test('tells a policy that learns how its tasks end, as a queue does', async () => {
    async function limitAfterRefusal(runOn) {
      const policy = adaptive(perSecond(8), { min: 1, max: 8 });
      await finish(runOn({ limits: [policy] })(() => Promise.reject(new RetryAfterError(0))).catch(() => {}));
      return policy.limit;
    }
    const ofQueue = await limitAfterRefusal((options) => createQueue(options).push);
    expect([await limitAfterRefusal(createLimiter), ofQueue < 8]).toEqual([ofQueue, true]);
  });

  test('rejects only the task that a policy throws for', async () => {
    const waitFor = (amount) => {
      if (amount === 2) throw new Error('broken');
      return 0;
    };
    const limit = createLimiter({ limits: [{ waitFor, charge() {} }], concurrency: 1 });
    const outcomes = [2, 1, 2, 1].map((cost) => track(limit(() => cost, { cost })));
    await clock.runAllAsync();
    expect(outcomes.map(({ value, error }) => value ?? error.message)).toEqual(['broken', 1, 'broken', 1]);
  });

  test("names the cause of bad input, and points to createQueue for a queue's options", async () => {
    const limit = createLimiter({ limits: [perSecond(5, 'tokens'), false] });
    expect(() => createLimiter({ retry: 3 })).toThrow(/"retry".*createQueue/);
    expect(() => limit.wrap(() => {}, { key: 'a' })).toThrow(/"key".*createQueue/);
    expect(() => createLimiter({ concurrency: 0 })).toThrow('concurrency must be');
    expect(() => createLimiter(5)).toThrow('options must be an object');
    await expect(limit(() => {}, { priority: 1 })).rejects.toThrow(/"priority".*createQueue/);
    await expect(limit(Promise.resolve())).rejects.toThrow('fn must be a function, got a promise');
    await expect(limit(() => {}, { cost: { token: 1 } })).rejects.toThrow('Unknown cost unit "token"');
  });
});
