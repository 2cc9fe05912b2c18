import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { concurrency, createQueue, pool, RetryAfterError, slidingWindow } from '../../src/index.js';
import { clock, finish, installFakeClock, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { advancing } from '../support/shared-contract.js';

poolContract(async () => {
  installFakeClock();
  onTestFinished(() => clock.uninstall());
  return { shared: () => undefined, advanceTo: advancing(() => new Promise(setImmediate)) };
});

const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: '1s', unit });
const where = ({ key }) => `${key}@${performance.now()}`;
const many = (ask, count) => finish(Promise.all(Array.from({ length: count }, (_, index) => ask(index))));

describe('a pool', () => {
  useFakeClock();
  const onePerSecond = (options = {}) => createQueue({ perKey: () => [perSecond(1)], ...options });

  test('starts a call inside the push, and gives a key as it was given', () => {
    const keys = [];
    pool(onePerSecond(), [7], ({ key }) => keys.push(key))();
    expect(keys).toEqual([7]);
  });

  test("is one task in events, stats and bounds, and keeps its caller's context", async () => {
    const [queue, log, storage] = [onePerSecond({ maxQueued: 1, retry: 1 }), [], new AsyncLocalStorage()];
    for (const name of ['delayed', 'start', 'retry', 'success', 'dropped'])
      queue.on(name, ({ data, key }) => log.push(`${name} ${data} ${key}`));
    const ask = pool(queue, ['a', 'b'], ({ attempt }, n) =>
      n === 0 && attempt === 1 ? Promise.reject(new RetryAfterError('5s')) : storage.getStore(),
    );
    const outcomes = [0, 1, 2, 3].map((n) => track(storage.run(n, ask, n)));
    expect(queue.tasks().map(({ key }) => key)).toEqual(['a', 'b', undefined]);
    await clock.runAllAsync();
    expect(outcomes.map(({ value, error }) => value ?? error.name)).toEqual([0, 1, 2, 'QueueFullError']);
    expect(log.join()).toBe(
      'start 0 a,start 1 b,delayed 2 undefined,dropped 3 undefined,retry 0 a,success 1 b,start 2 b,success 2 b,start 0 b,success 0 b',
    );
    expect([queue.stats({ key: 'a' }), queue.stats()]).toMatchObject([
      { retried: 1, running: 0 },
      { succeeded: 3, size: 0 },
    ]);
  });

  test('keeps priorities, signals, cancel and dedupe', async () => {
    const [queue, stop] = [onePerSecond(), new AbortController()];
    const ask = pool(queue, ['a'], where, {
      priority: (n) => n,
      signal: (n) => (n === 3 ? stop.signal : undefined),
      dedupe: (n) => n,
    });
    const promises = [0, 1, 2, 3, 4, 2].map((n) => ask(n));
    stop.abort();
    queue.cancel(promises[4]);
    const outcomes = await finish(Promise.allSettled(promises));
    expect(outcomes.map(({ value, reason }) => value ?? reason.name)).toEqual([
      'a@0',
      'a@2000',
      'a@1000',
      'AbortError',
      'CancelledError',
      'a@1000',
    ]);
  });

  test('misses a deadline at once only if every key is held past it, and says what maxWait waited for', async () => {
    const queue = onePerSecond();
    const ask = pool(queue, ['a', 'b'], where, { deadline: '5s' });
    queue.holdFor('1m', { key: 'a' });
    const outcomes = [ask(), ask()].map(track);
    await expect(pool(queue, ['a', 'b'], where, { maxWait: 0 })()).rejects.toMatchObject({ retryAfterMs: 1000 });
    await clock.tickAsync(10);
    queue.holdFor('1m', { key: 'b' });
    outcomes.push(track(ask()));
    await clock.runAllAsync();
    expect(outcomes.map(({ value, error, at }) => value ?? `${error.name}@${at}`)).toEqual([
      'b@0',
      'DeadlineError@10',
      'DeadlineError@10',
    ]);
  });

  test('takes and loses keys at once, also from inside a call', async () => {
    const ask = pool(onePerSecond(), ['a'], (context, n) => {
      if (n === 1) ask.remove('a');
      return where(context);
    });
    const outcomes = [0, 1, 2, 3].map((n) => track(ask(n)));
    await clock.tickAsync(100);
    ask.add('b');
    await clock.tickAsync(1500);
    ask.remove('b');
    await clock.runAllAsync();
    expect(outcomes.map(({ value, error }) => value ?? error.message)).toEqual([
      'a@0',
      'b@100',
      'b@1100',
      'The pool has no key left',
    ]);
    await expect(ask(0)).rejects.toThrow('no key left');
  });

  test("takes turns on a key with another pool and with the key's own tasks, and holds up no other task", async () => {
    const queue = onePerSecond();
    const order = [];
    const ways = [...'pq'].map((name) => pool(queue, ['a'], () => order.push(name)));
    ways.push(() => queue.push(() => order.push('own'), { key: 'a' }));
    const all = Promise.all(ways.flatMap((call) => Array.from({ length: 6 }, () => call())));
    expect(queue.tryTake()).toBe(true);
    await finish(all);
    expect([new Set(order.slice(1, 6)).size, performance.now()]).toEqual([3, 17_000]);
  });

  test("keeps to the queue's own limits, and hears of a key's update", async () => {
    const own = perSecond(1);
    const ask = pool(
      createQueue({ limits: [perSecond(3)], perKey: (key) => [key === 'a' ? own : concurrency(1)] }),
      ['a', 'b'],
      (context) => sleep(600).then(() => context.key),
    );
    setTimeout(() => own.update({ limit: 9 }), 100);
    const outcomes = [0, 1, 2, 3].map(() => track(ask()));
    await clock.runAllAsync();
    expect(outcomes.map(({ value, at }) => `${value}@${at - 600}`)).toEqual(['a@0', 'b@0', 'a@100', 'a@1000']);
  });

  test('charges a late setCost and a late refusal to the key of their own attempt', async () => {
    const queue = createQueue({ perKey: () => [perSecond(10, 'tokens')], timeout: 50, retry: { delay: 0 } });
    async function call({ key, setCost }) {
      if (key === 'b') return sleep(40);
      await sleep(70);
      setCost({ tokens: 9 });
      throw new RetryAfterError('1m');
    }
    await finish(pool(queue, ['a', 'b'], call, { cost: { tokens: 6 } })());
    const seen = ['a', 'b'].map((key) => queue.inspect({ key }));
    expect(seen.map(({ limits, blockedBy, running }) => [limits[0].remaining, blockedBy?.reason, running])).toEqual([
      [1, 'hold', 0],
      [4, undefined, 0],
    ]);
  });

  test.each([
    [() => pool({}, ['a'], where), /queue must be a paceline queue/],
    [() => pool(createQueue(), [], where), /keys must not be empty/],
    [() => pool(createQueue(), 'ab', where), /keys must be an array/],
    [() => pool(createQueue(), [{}], where), /key must be a string/],
    [() => pool(createQueue(), ['a']), /fn must be a function/],
    [() => pool(createQueue(), ['a'], where, { key: 'a' }), /takes no key option/],
    [() => pool(createQueue(), ['a'], where, { kost: 1 }), /Unknown option "kost"/],
  ])('%s names its fault', (make, message) => {
    expect(make).toThrow(message);
  });

  describe('on an HTTP queue', () => {
    /** `answer(key)` gives a response's status, headers and body. */
    function against(answer) {
      const sent = [];
      const ask = pool(createHttpQueue({ idempotent: true }), ['east', 'west'], async (context) => {
        sent.push(where(context));
        const { body = null, ...rest } = answer(context.key) ?? {};
        await sleep(10);
        return new Response(body, rest);
      });
      return { ask, sent };
    }
    const empty = { ratelimit: '"all";r=0;t=600' };

    test.each([
      ['a stated wait', { status: 429, headers: { 'retry-after': '60' } }],
      ['an empty quota', { status: 429, headers: empty }],
      ['no word', { status: 429 }],
      ['a wait past maxRetryAfter', { status: 429, headers: { 'retry-after': '40000' } }],
      ['no money left', { status: 429, body: '{"error":{"code":"insufficient_quota"}}' }],
    ])('moves a call that is refused with %s to another key at once', async (_name, refusal) => {
      const { ask, sent } = against((key) => (key === 'east' ? refusal : {}));
      expect([(await finish(ask())).status, sent]).toEqual([200, ['east@0', 'west@10']]);
      expect((await many(ask, 30)).every(({ ok }) => ok)).toBe(true);
      expect(performance.now()).toBeLessThan(500);
    });

    test("gives the client's own answer once every key has refused for good", async () => {
      const { ask, sent } = against(() => ({ status: 429, headers: { 'retry-after': '40000' } }));
      expect([(await finish(ask())).status, (await finish(ask())).status, sent.length]).toEqual([429, 429, 4]);
    });

    test("follows each key's reported quota", async () => {
      const { ask, sent } = against((key) => (key === 'east' ? { headers: empty } : {}));
      await finish(ask());
      await many(ask, 20);
      expect([sent.filter((place) => place.startsWith('east')).length, performance.now() < 200]).toEqual([1, true]);
    });
  });
});
