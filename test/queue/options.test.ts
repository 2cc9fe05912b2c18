import { reactive } from '@vue/reactivity';
import { describe, expect, test, vi } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import {
  adaptive,
  batch,
  CostError,
  concurrency,
  createLimiter,
  createQueue,
  fixedWindow,
  QueueFullError,
  queues,
  RetryAfterError,
  slidingWindow,
  spacing,
  TimeoutError,
  tokenBucket,
  weightedWindow,
  wrap,
} from '../../src/index.js';
import { clock, eventLog, finish, recorder, sleep, useFakeClock } from '../support/fake-clock.js';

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

const RATES = [slidingWindow, weightedWindow, fixedWindow, tokenBucket, spacing];

describe('options from a class', () => {
  /** Has the options as getters of its class, which no loop or spread finds. */
  const instanceWith = (options) => {
    class Config {}
    for (const [name, value] of Object.entries(options)) {
      Object.defineProperty(Config.prototype, name, { get: () => value });
    }
    return new Config();
  };
  const slow = () => sleep(100);

  test.each([
    ['createQueue', (options) => createQueue(options)],
    ['wrap', (options) => wrap(slow, options).queue],
    ['queues.get', (options) => queues.get('from a class', options)],
    ['limitFetch', (options) => limitFetch(options).queue],
  ])('limit the queue of %s', async (_name, make) => {
    const queue = make(instanceWith({ concurrency: 3 }));
    expect(queue.inspect().concurrency).toBe(3);
    await queue.close();
  });

  test.each([
    ['push', (queue, options) => queue.push(slow, options)],
    ['wrap', (queue, options) => queue.wrap(slow, options)()],
    ['map', (queue, options) => queue.map([1], slow, options).next()],
    ['batch', (queue, options) => batch(queue, slow, options)(1)],
  ])('apply to a task of %s', async (_name, call) => {
    const error = call(createQueue(), instanceWith({ timeout: 10 })).catch((reason) => reason);
    expect(await finish(error)).toBeInstanceOf(TimeoutError);
  });

  test('have their methods called on them', async () => {
    class Retry {
      #left = 1;
      when() {
        return this.#left-- > 0;
      }
    }
    const attempts = createQueue({ retry: new Retry() }).push(({ attempt }) => Promise.reject(attempt));
    expect(await finish(attempts.catch((last) => last))).toBe(2);
  });

  test.each([
    ['a promise', Promise.resolve({ concurrency: 1 })],
    ['a Map', new Map([['concurrency', 1]])],
  ])('%s is refused in their place', async (name, options) => {
    for (const make of [createQueue, createLimiter, limitFetch]) expect(() => make(options)).toThrow(name);
    await expect(createQueue().push(() => {}, options)).rejects.toThrow(name);
  });

  test.each([
    ['in getters', instanceWith({ tokens: 5 }), 5],
    ['in the getters of a base class', Object.create(instanceWith({ tokens: 5 })), 5],
    ['in a prototype', Object.create({ tokens: 5 }), 5],
    ['in a field beside a getter', Object.assign(instanceWith({ label: 'chat' }), { tokens: 5 }), 5],
    ['in an instance with no amount', instanceWith({}), 10],
  ])('a cost %s counts', async (_name, cost, left) => {
    const tokens = slidingWindow({ limit: 10, interval: 100, unit: 'tokens' });
    await createQueue({ limits: [tokens] }).take({ cost });
    expect(tokens.remaining()).toBe(left);
  });
});

describe('ordinary values', () => {
  test.each([undefined, null])('setCost(%s), as from a reply with no usage, keeps the charge', async (usage) => {
    const limit = slidingWindow({ limit: 10, interval: 100, unit: 'tokens' });
    await createQueue({ limits: [limit] }).push(({ setCost }) => setCost(usage), { cost: { tokens: 7 } });
    expect(limit.remaining()).toBe(3);
  });

  test('a list of policies skips false', () => {
    const queue = createQueue({ limits: [false, slidingWindow({ limit: 1, interval: 100 })] });
    expect([queue.tryTake(), queue.tryTake()]).toEqual([true, false]);
  });

  test('the error for an async function that must answer at once names the promise', async () => {
    await expect(wrap(() => {}, { key: async () => 'a' })()).rejects.toThrow('key must be a string, got a promise');
  });

  test('numbers as text, numeric keys and null are taken for what they mean', async () => {
    const keys = [];
    const queue = createQueue({
      concurrency: ' 1 ',
      retry: '2',
      timeout: null,
      enabled: 'true',
      limits: [null, slidingWindow({ limit: '2', interval: '100', unit: null })],
      perKey: (key) => keys.push(key) && null,
    });
    const waits = [
      queue.take({ key: 7, cost: '2', signal: null }),
      queue.take({ key: '7', priority: '-1' }),
      queue.take(null),
    ];
    expect([await finish(Promise.all(waits)), keys[0], queue.stats({ key: 7 }).succeeded]).toEqual([
      [0, 100, 100],
      '7',
      2,
    ]);
    expect(await wrap((n) => n, { key: () => null, cost: null })(1)).toBe(1);
  });

  test.each([
    ['1', true],
    ['0', false],
    [1, true],
    [0, false],
    ['TRUE', true],
    ['False ', false],
  ])('%j is the flag %s', (paused, meaning) => {
    expect(createQueue({ paused }).isPaused).toBe(meaning);
  });

  test.each(['', 'no', '10', '01', 2])('%j is no flag', (paused) => {
    expect(() => createQueue({ paused })).toThrow('paused must be true or false');
  });

  test("a store's peek may give null for no task", async () => {
    const tasks = [];
    let isBlocked = false;
    const store = {
      add: (task) => tasks.push(task),
      remove: (task) => tasks.splice(tasks.indexOf(task), 1),
      peek: () => (isBlocked ? null : tasks[0]),
      block() {
        isBlocked = true;
      },
      unblock() {
        isBlocked = false;
      },
      list: () => tasks,
    };
    const queue = createQueue({ store, perKey: () => [spacing({ interval: 100 })] });
    const errors = eventLog(queue, 'error');
    const waits = await finish(Promise.all([queue.take({ key: 'a' }), queue.take({ key: 'a' })]));
    expect([waits, errors]).toEqual([[0, 100], []]);
  });

  test("a policy's observe may be false for none", async () => {
    const queue = createQueue({ limits: [{ waitFor: () => 0, charge() {}, observe: false }] });
    const errors = eventLog(queue, 'error');
    expect([await finish(queue.push(() => 'ran')), errors]).toEqual(['ran', []]);
  });

  test('a name may be a number, and an id a bigint', async () => {
    const queue = queues.get(7, { paused: true });
    queue.submit(() => {}, { id: 5n });
    expect([queue.name, queues.get('7') === queue, queue.cancel(5n)]).toEqual(['7', true, true]);
    await queue.close();
    expect(queues.names()).not.toContain('7');
  });

  test("`retry: false` turns off the queue's retries", async () => {
    const fn = vi.fn(() => Promise.reject(new Error('no')));
    await expect(createQueue({ retry: 3 }).push(fn, { retry: false })).rejects.toThrow('no');
    expect(fn).toHaveBeenCalledTimes(1);
  });

  test('an adaptive limit needs no upper end, if it starts from a number', async () => {
    const policy = adaptive(slidingWindow({ limit: 1, interval: 100 }), { min: 1, max: Infinity });
    await finish(createQueue({ limits: [policy] }).pushAll(Array(100).fill(1)));
    expect([policy.limit > 5, Number.isInteger(policy.limit)]).toEqual([true, true]);
    expect(() => adaptive(concurrency(Infinity), { min: 1, max: Infinity })).toThrow('max must be a finite');
  });

  test.each([
    ['6e4', 60_000],
    ['.5', 0.5],
    ['+5', 5],
  ])('%j is a duration of %d ms, as it is that number', (text, meaning) => {
    const { limit } = slidingWindow({ limit: text, interval: 1 });
    expect([limit, new RetryAfterError(text).retryAfterMs]).toEqual([meaning, meaning]);
  });

  test.each(['', '1,000', '0x10', '5 calls', '1_000'])('%j is no number', (limit) => {
    expect(() => slidingWindow({ limit, interval: 1 })).toThrow(`limit must be a number above 0, got "${limit}"`);
  });

  test.each(RATES)('%o takes Infinity for no limit, and can be lowered', async (make) => {
    const policy = make({ limit: Infinity, interval: 1000 });
    const queue = createQueue({ limits: [policy], maxTransit: 100 });
    const { starts, tasks } = recorder();
    await finish(queue.pushAll(tasks(50, 10), { cost: 1000 }));
    expect([starts.at(-1), policy.limit, policy.remaining()]).toEqual([0, Infinity, Infinity]);
    clock.tick(1e8);
    policy.update({ limit: 1 });
    expect([queue.tryTake(), queue.tryTake()]).toEqual([true, false]);
  });

  test.each([
    ["Vue's reactive()", (value) => reactive({ value }).value],
    ['a plain proxy', (value) => new Proxy(value, {})],
  ])('a queue and a policy work inside %s', async (_name, inside) => {
    const policy = inside(slidingWindow({ limit: 2, interval: 100 }));
    const queue = inside(createQueue({ limits: [policy] }));
    policy.update({ limit: 3 });
    expect([await queue.push(() => 'ran'), queue.size, policy.remaining()]).toEqual(['ran', 0, 2]);
  });

  test("a queue's methods work unbound, and a policy's say what is wrong", async () => {
    const { push, stats } = createQueue();
    const { remaining } = spacing({ interval: 1 });
    expect([await push(() => 1), stats().succeeded]).toEqual([1, 1]);
    expect(remaining).toThrow('use () => policy.remaining()');
  });
});
