import { afterEach, describe, expect, test, vi } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import {
  adaptive,
  concurrency,
  createQueue,
  fixedWindow,
  RetryAfterError,
  slidingWindow,
  spacing,
  tokenBucket,
  weightedWindow,
} from '../../src/index.js';
import { clock, finish, installFakeClock, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

afterEach(() => vi.restoreAllMocks());

const RATES = [slidingWindow, weightedWindow, fixedWindow, tokenBucket, spacing];
const [HOUR, DAY] = [3_600_000, 86_400_000];

describe('clocks', () => {
  const daily = () => createQueue({ limits: [fixedWindow({ limit: 2, interval: '1d', align: 'clock' })] });
  const takeAll = (queue) => [1, 2, 3].filter(() => queue.tryTake()).length;

  test('a window on the clock follows it across a sleep', async () => {
    const queue = daily();
    takeAll(queue);
    clock.setSystemTime(DAY + 2 * HOUR);
    expect([takeAll(queue), queue.estimate()]).toEqual([2, 22 * HOUR]);
  });

  test('a task that waits through a sleep starts within an hour of waking', async () => {
    const queue = daily();
    takeAll(queue);
    const waited = queue.take();
    clock.setSystemTime(DAY + HOUR);
    expect(await finish(waited)).toBe(HOUR);
  });

  test.each([2 * HOUR, 5 * DAY])('a step back of %d ms gives nothing', (step) => {
    clock.setSystemTime(10 * DAY + HOUR);
    const queue = daily();
    takeAll(queue);
    clock.setSystemTime(10 * DAY + HOUR - step);
    expect([takeAll(queue), queue.estimate()]).toEqual([0, step < DAY ? 25 * HOUR : 23 * HOUR]);
  });

  test.each([...RATES, (rate) => fixedWindow({ ...rate, align: 'clock' })])(
    'after a fake clock is replaced, %o waits no longer than its interval',
    async (make) => {
      const queue = createQueue({ limits: [make({ limit: 1, interval: 1000 })], maxTransit: 1 });
      clock.tick(HOUR);
      await queue.push(() => {});
      queue.holdFor(500);
      clock.uninstall();
      installFakeClock();
      const waited = await finish(queue.take());
      expect(waited).toBeGreaterThanOrEqual(500);
      expect(waited).toBeLessThanOrEqual(1001);
    },
  );

  test("after a fake clock is replaced, a call on its way to a user's policy ends its transit", async () => {
    const queue = createQueue({ limits: [{ waitFor: () => 0, charge() {} }], maxTransit: 100 });
    clock.tick(HOUR);
    await queue.take();
    clock.uninstall();
    installFakeClock();
    expect(await finish(queue.take())).toBe(100);
  });

  test('after a fake clock is replaced, an adaptive limit still hears of overloads', async () => {
    const policy = adaptive(concurrency(8), { min: 1, max: 8 });
    const queue = createQueue({ limits: [policy] });
    const overload = () => queue.push(() => Promise.reject(new RetryAfterError(0))).catch(() => {});
    clock.tick(HOUR);
    await overload();
    clock.uninstall();
    installFakeClock();
    await finish(overload());
    expect(policy.limit).toBe(2);
  });

  test.each([
    ['its key', { key: 'a' }],
    ['its delay', { delay: 1000 }],
    ['its gap', { key: 'b', gap: 1000 }],
  ])('a task that a replaced clock left waiting for %s goes on when the queue is next used', async (_name, options) => {
    const queue = createQueue({ perKey: (key) => (key === 'a' ? [spacing({ interval: 1000 })] : []) });
    clock.tick(HOUR);
    await queue.take({ key: 'a' });
    const left = track(queue.take(options));
    clock.uninstall();
    installFakeClock();
    await queue.push(() => {}, { timeout: 5000 });
    await clock.runAllAsync();
    expect(left.at).toBeGreaterThanOrEqual(1000);
    expect(left.at).toBeLessThanOrEqual(1001);
  });

  test.each([
    [{}, 0],
    [{ headers: { 'ratelimit-limit': '1', 'ratelimit-remaining': '0', 'ratelimit-reset': '1' } }, 0],
    [{ status: 429, headers: { 'retry-after': '1' } }, 1000],
  ])('after a fake clock is replaced, limitFetch keeps a hold and forgets the rest (%#)', async (init, wait) => {
    const fetch = limitFetch({ retry: 0, fetch: async () => new Response(null, init) });
    clock.tick(HOUR);
    await fetch('http://127.0.0.1/');
    clock.uninstall();
    installFakeClock();
    const second = track(fetch('http://127.0.0.1/'));
    await clock.runAllAsync();
    expect(second.at).toBe(wait);
  });
});
