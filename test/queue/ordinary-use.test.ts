import { getEventListeners } from 'node:events';
import { PassThrough } from 'node:stream';
import { inspect } from 'node:util';
import { reactive } from '@vue/reactivity';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import * as paceline from '../../src/index.js';
import {
  clock,
  eventLog,
  finish,
  installFakeClock,
  recorder,
  sleep,
  track,
  useFakeClock,
} from '../support/fake-clock.js';

const { concurrency, createQueue, fixedWindow, slidingWindow, spacing, tokenBucket, weightedWindow, wrap } = paceline;
const RATES = [slidingWindow, weightedWindow, fixedWindow, tokenBucket, spacing];
const [HOUR, DAY] = [3_600_000, 86_400_000];

useFakeClock();
afterEach(() => vi.restoreAllMocks());

test('a spread context keeps all of its members', async () => {
  const limit = slidingWindow({ limit: 9, interval: 1000 });
  const copy = await createQueue({ limits: [limit] }).push((context) => ({ ...context }));
  copy.setCost(3);
  expect([copy.signal.aborted, copy.attempt, copy.waited, limit.remaining()]).toEqual([false, 1, 0, 6]);
});

test.each([
  ['frozen', (context) => Object.freeze(context)],
  ['copied by descriptors', (context) => Object.defineProperties({}, Object.getOwnPropertyDescriptors(context))],
])('a context that is %s keeps them too', async (_name, change) => {
  const limit = slidingWindow({ limit: 9, interval: 1000 });
  const copy = await createQueue({ limits: [limit] }).push(change);
  copy.setCost(3);
  expect([copy.signal.aborted, limit.remaining()]).toEqual([false, 6]);
});

test('a printed context shows its signal', async () => {
  expect(await createQueue().push((context) => inspect(context))).toContain('signal: AbortSignal');
});

test('an async overflow refuses the newcomer, with the cause', async () => {
  const queue = createQueue({
    paused: true,
    maxQueued: 1,
    overflow: async (_newcomer, [oldest]) => ({ drop: oldest }),
  });
  const kept = queue.push(() => 'kept');
  await expect(queue.push(() => {})).rejects.toMatchObject({
    name: 'QueueFullError',
    message: expect.stringContaining('at once'),
  });
  queue.resume();
  expect(await kept).toBe('kept');
});

describe('an async `when`', () => {
  const failing = (when, options = {}) => {
    const queue = createQueue({ retry: { delay: 100, jitter: false, when } });
    const log = eventLog(queue, 'start', 'retry', 'failure', 'drain', 'error');
    return { queue, log, outcome: track(queue.push(() => Promise.reject('no'), options)) };
  };

  test('is awaited, within the backoff', async () => {
    const { log, outcome } = failing((_error, attempt) => sleep(30).then(() => attempt === 1));
    await clock.runAllAsync();
    expect([log.join(' '), outcome]).toEqual([
      'start@0 retry@30 start@100 failure@130 drain@130',
      { error: 'no', at: 130 },
    ]);
  });

  test('that rejects is reported, and the task ends with its own error', async () => {
    const { log, outcome } = failing(() => Promise.reject('fault'));
    await clock.runAllAsync();
    expect([log.join(' '), outcome.error]).toEqual(['start@0 error@0 failure@0 drain@0', 'no']);
  });

  test('does not keep the task from being aborted', async () => {
    const controller = new AbortController();
    const { outcome, queue } = failing(() => new Promise(() => {}), { signal: controller.signal });
    setTimeout(() => controller.abort('enough'), 50);
    await clock.runAllAsync();
    expect([outcome, queue.size]).toEqual([{ error: 'enough', at: 50 }, 0]);
  });
});

test.each([
  ['a response', () => new Response('x'), true],
  ["a client's wrapper around a stream", () => ({ data: new Blob(['x']).stream() }), true],
  ['a response under any name', () => ({ page: 2, reply: new Response('x') }), true],
  ['responses in a list', () => [1, new Response('x'), new Response('y')], true],
  ['a connection beside the data', () => ({ connection: new PassThrough(), rows: [] }), false],
  ['an object that refuses a look', () => new Proxy({}, { has: () => JSON.parse('') }), false],
  ['plain data', () => ({ data: { body: 'x' } }), false],
])("the caller's abort after the task's end reaches %s only if it can still be read", async (_name, make, reaches) => {
  const controller = new AbortController();
  let seen;
  const work = ({ signal }) => {
    seen = signal;
    return make();
  };
  const result = await createQueue().push(work, { signal: controller.signal });
  expect(getEventListeners(controller.signal, 'abort')).toHaveLength(Number(reaches));
  controller.abort();
  expect([seen.aborted, typeof result]).toEqual([reaches, 'object']);
});

test('a response that callers share is aborted once all of them have', async () => {
  const controllers = [new AbortController(), new AbortController()];
  const queue = createQueue();
  const work = async ({ signal }) => ({ signal, response: new Response('x') });
  const [result] = await Promise.all(controllers.map(({ signal }) => queue.push(work, { signal, dedupe: 'a' })));
  controllers[0].abort('first');
  expect(result.signal.aborted).toBe(false);
  controllers[1].abort('second');
  expect(result.signal.reason).toBe('second');
});

test('a caller is in the stack of an error from a task that started at once', async () => {
  async function myCaller() {
    await createQueue().push(async () => {
      await 0;
      throw new Error('inside');
    });
  }
  expect((await myCaller().catch((error) => error)).stack).toContain('myCaller');
});

describe('throttled', () => {
  const window = () => fixedWindow({ limit: 2, interval: 200 });

  test.each([
    ['the queue', { concurrency: 1, limits: [window()] }, undefined],
    ['a key', { perKey: () => [window(), concurrency(1)] }, 'a'],
  ])('comes once for a backlog under a window and a cap on %s', async (_name, options, key) => {
    const queue = createQueue(options);
    const log = eventLog(queue, 'throttled', 'unthrottled');
    await finish(queue.pushAll(recorder().tasks(6, 5), { key }));
    expect(log).toEqual([key ? 'throttled@5' : 'throttled@10', 'unthrottled@405']);
  });

  test.each([{}, { dedupe: 'x' }, { maxWait: 5000 }])('goes on through a push of %j to a held key', async (options) => {
    const queue = createQueue({ concurrency: 1 });
    const log = eventLog(queue, 'throttled', 'unthrottled');
    queue.holdFor(100, { key: 'a' });
    const tasks = [
      queue.push(() => {}, { key: 'a' }),
      ...recorder()
        .tasks(1, 50)
        .map((task) => queue.push(task)),
    ];
    await finish(Promise.all([...tasks, queue.push(() => {}, { key: 'a', ...options })]));
    expect(log).toEqual(['throttled@0', 'unthrottled@100']);
  });

  test('ends when only the cap has bound for a whole interval', async () => {
    const queue = createQueue({ concurrency: 1, limits: [window()] });
    const log = eventLog(queue, 'throttled', 'unthrottled');
    await finish(queue.pushAll([1, 2, ...recorder().tasks(3, 1000)]));
    expect(log).toEqual(['throttled@0', 'unthrottled@400']);
  });
});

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
    const policy = paceline.adaptive(concurrency(8), { min: 1, max: 8 });
    const queue = createQueue({ limits: [policy] });
    const overload = () => queue.push(() => Promise.reject(new paceline.RetryAfterError(0))).catch(() => {});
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
    ['queues.get', (options) => paceline.queues.get('from a class', options)],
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
    ['batch', (queue, options) => paceline.batch(queue, slow, options)(1)],
  ])('apply to a task of %s', async (_name, call) => {
    const error = call(createQueue(), instanceWith({ timeout: 10 })).catch((reason) => reason);
    expect(await finish(error)).toBeInstanceOf(paceline.TimeoutError);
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
    for (const make of [createQueue, paceline.createLimiter, limitFetch]) expect(() => make(options)).toThrow(name);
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
    const queue = paceline.queues.get(7, { paused: true });
    queue.submit(() => {}, { id: 5n });
    expect([queue.name, paceline.queues.get('7') === queue, queue.cancel(5n)]).toEqual(['7', true, true]);
    await queue.close();
    expect(paceline.queues.names()).not.toContain('7');
  });

  test("`retry: false` turns off the queue's retries", async () => {
    const fn = vi.fn(() => Promise.reject(new Error('no')));
    await expect(createQueue({ retry: 3 }).push(fn, { retry: false })).rejects.toThrow('no');
    expect(fn).toHaveBeenCalledTimes(1);
  });

  test('an adaptive limit needs no upper end, if it starts from a number', async () => {
    const policy = paceline.adaptive(slidingWindow({ limit: 1, interval: 100 }), { min: 1, max: Infinity });
    await finish(createQueue({ limits: [policy] }).pushAll(Array(100).fill(1)));
    expect([policy.limit > 5, Number.isInteger(policy.limit)]).toEqual([true, true]);
    expect(() => paceline.adaptive(concurrency(Infinity), { min: 1, max: Infinity })).toThrow('max must be a finite');
  });

  test.each([
    ['6e4', 60_000],
    ['.5', 0.5],
    ['+5', 5],
  ])('%j is a duration of %d ms, as it is that number', (text, meaning) => {
    const { limit } = slidingWindow({ limit: text, interval: 1 });
    expect([limit, new paceline.RetryAfterError(text).retryAfterMs]).toEqual([meaning, meaning]);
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
