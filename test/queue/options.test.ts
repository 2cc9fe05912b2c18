import { describe, expect, test } from 'vitest';
import {
  adaptive,
  CostError,
  concurrency,
  createQueue,
  fixedWindow,
  QueueFullError,
  RetryAfterError,
  slidingWindow,
  spacing,
  TimeoutError,
  tokenBucket,
  wrap,
} from '../../src/index.js';
import { useFakeClock } from '../support/fake-clock.js';

useFakeClock();

test.each([
  ['30', 30_000],
  [' 2.0 ', 2000],
  ['10, 20', 20_000],
  ['Thu, 01 Jan 1970 00:01:00 GMT', 60_000],
  ['Thu Jan  1 00:01:00 1970', 60_000],
  [30, 30],
])('RetryAfterError reads %j as a Retry-After header is read: %d ms', (wait, ms) => {
  expect(new RetryAfterError(wait).retryAfterMs).toBe(ms);
});

describe('durations', () => {
  const ms = (duration) => new RetryAfterError(duration).retryAfterMs;

  test.each([
    ['250ms', 250],
    ['1.5s', 1500],
    ['1.1s', 1100],
    ['.5s', 500],
    ['5m', 300_000],
    ['2h', 7_200_000],
    ['30d', 2_592_000_000],
    ['1 minute', 60_000],
    ['10 Seconds', 10_000],
    ['1h30m', 5_400_000],
    ['1 hour, 30 mins', 5_400_000],
    ['hour', 3_600_000],
    [' 2 WEEKS\r\n', 1_209_600_000],
    ['5\u00a0min', 300_000],
    [0, 0],
  ])('%j is %d ms', (duration, expected) => {
    expect(ms(duration)).toBe(expected);
  });

  test.each([
    ['1M', /minutes or months/],
    ['1,5s', /comma/],
    ['1 month', /vary in length/],
    ['', /number and a unit/],
    ['1m30', /number and a unit/],
    ['seconds', /number and a unit/],
    ['-5s', /negative/],
    ['5 parsecs', /"parsecs" is not a unit/],
    ['1s1m', /large to small/],
    [-Infinity, /0 or more/],
    [Number.NaN, /got NaN/],
    [Infinity, /finite/],
    [true, /got true/],
  ])('%j is refused with the cause', (duration, cause) => {
    expect(() => ms(duration)).toThrow(cause);
  });
});

test.each([
  [() => createQueue({ concurency: 2 }), TypeError, /Unknown option "concurency".*concurrency/],
  [() => createQueue({ concurrency: 0 }), RangeError, /concurrency must be a whole number of 1 or more.*got 0/],
  [() => createQueue({ concurrency: '2x' }), TypeError, /concurrency.*got "2x"/],
  [() => createQueue({ limits: spacing({ interval: 1 }) }), TypeError, /limits must be an array/],
  [() => createQueue({ limits: [{ limit: 1 }] }), TypeError, /limits\[0\] must be a policy/],
  [() => createQueue({ retry: { retires: 1 } }), TypeError, /Unknown retry option "retires"/],
  [() => createQueue({ retry: -1 }), RangeError, /retry must be/],
  [() => createQueue({ timeout: 0 }), RangeError, /timeout must be a duration above 0/],
  [() => createQueue({ overflow: 'drop' }), TypeError, /overflow must be "reject"/],
  [() => createQueue({ signal: new AbortController() }), TypeError, /signal must be an AbortSignal/],
  [() => createQueue({ toString: 1 }), TypeError, /Unknown option "toString"/],
  [() => createQueue(5), TypeError, /options must be an object, got 5/],
  [() => createQueue().configure({ signal: AbortSignal.abort() }), TypeError, /Unknown option "signal"/],
  [() => createQueue().on('idle', () => {}), TypeError, /event must be one of busy/],
  [() => createQueue().clear({ key: {} }), TypeError, /key must be a string/],
  [() => createQueue().cancel(undefined), TypeError, /promise or a task's id/],
  [() => createQueue().submit(() => {}, { cost: -1 }), RangeError, /cost must be/],
  [() => createQueue().wrap(() => {}, { priority: 'high' }), TypeError, /priority must be/],
  [() => createQueue().map(5, () => {}), TypeError, /items must be an iterable/],
  [() => wrap(() => {}, { limit: 5 }), TypeError, /Unknown option "limit"/],
  [() => slidingWindow({ limit: 5 }), TypeError, /slidingWindow interval must be/],
  [() => slidingWindow({ limit: 0, interval: 1 }), RangeError, /slidingWindow limit must be/],
  [() => fixedWindow({ limit: 1, interval: 1, align: true }), TypeError, /align must be "clock"/],
  [() => tokenBucket({ limit: 1, interval: 1, initial: 2 }), RangeError, /initial must be at most the burst of 1/],
  [() => spacing({ interval: 0 }), RangeError, /spacing interval must be a duration above 0/],
  [() => concurrency(1.5), RangeError, /concurrency limit must be a whole number/],
  [() => adaptive(concurrency(2), { min: 3, max: 2 }), RangeError, /adaptive max must be at least min/],
])('%s names its fault', (make, type, message) => {
  expect(make).toThrow(type);
  expect(make).toThrow(message);
});

test.each([
  [{ cost: Number.NaN }, /cost must be/],
  [{ cost: { tokens: -1 } }, /cost.tokens must be/],
  [{ cost: new Map() }, /cost must be a number, or an object/],
  [{ cost: { token: 5 } }, /Unknown cost unit "token"; the limits count "calls", "tokens"/],
  [{ key: Number.NaN }, /key must be a string/],
  [{ priority: Number.NaN }, /priority must be/],
  [{ prio: 1 }, /Unknown option "prio"/],
  [{ key: 'broken' }, /perKey\(key\) must be an array/],
])('push with %o rejects, and leaves the queue as it was', async (options, message) => {
  const limit = slidingWindow({ limit: 10, interval: 1000, unit: 'tokens' });
  const queue = createQueue({ limits: [limit], perKey: () => limit });
  const before = queue.stats();
  await expect(queue.push(() => 1, options)).rejects.toThrow(message);
  expect([queue.stats(), limit.remaining()]).toEqual([before, 10]);
  expect(await queue.push(() => 1)).toBe(1);
});

test('an option set to undefined is not given', async () => {
  const queue = createQueue({ concurrency: 1, retry: undefined, madeUp: undefined });
  queue.configure({ concurrency: undefined });
  await queue.acquire({ cost: { tokens: undefined }, key: undefined });
  expect(queue.tryTake()).toBe(false);
});

test('a configure with one bad option changes nothing', () => {
  const queue = createQueue();
  expect(() => queue.configure({ paused: true, concurrency: -1 })).toThrow(RangeError);
  expect(queue.isPaused).toBe(false);
});

test('any string is a safe unit', async () => {
  const limits = ['__proto__', 'constructor'].map((unit) => slidingWindow({ limit: 5, interval: 1000, unit }));
  await createQueue({ limits }).take({ cost: JSON.parse('{"__proto__":2}') });
  expect(limits.map((limit) => limit.remaining())).toEqual([3, 5]);
});

test('errors match their own class and subclasses alone', () => {
  class Busy extends QueueFullError {}
  expect(new Busy()).toMatchObject({ name: 'QueueFullError', code: 'ERR_QUEUE_FULL' });
  const matches = [
    new Busy() instanceof QueueFullError,
    new QueueFullError() instanceof Busy,
    new CostError() instanceof TimeoutError,
    null instanceof CostError,
  ];
  expect(matches).toEqual([true, false, false, false]);
});
