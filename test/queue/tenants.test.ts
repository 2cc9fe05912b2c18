import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test, vi } from 'vitest';
import * as http from '../../src/http/index.js';
import {
  batch,
  CostError,
  concurrency,
  createQueue,
  pool,
  QueueFullError,
  slidingWindow,
  tokenBucket,
} from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: '1s', unit });
const never = () => new Promise(() => {});

/** Gives a function that submits tasks, and notes each start as `tenant/key`. */
function logged(queue) {
  const order = [];
  const add = (count, options = {}) =>
    times(count, () => track(queue.push(() => void order.push([options.tenant, options.key].join('')), options)));
  return { order, add };
}

describe('turns', () => {
  test('tenants take turns, within a tenant its keys do, and tasks without a tenant are one', async () => {
    const queue = createQueue({ paused: true, concurrency: 1 });
    const { order, add } = logged(queue);
    add(2, { key: 'x' });
    for (const key of ['x', 'y', 'z']) add(2, { tenant: 'A', key });
    add(3, { tenant: 'B', key: 'x' });
    add(1, { tenant: 'B', key: 'y', priority: 1 });
    await finish(queue.close());
    expect(order.join(' ')).toBe('By x Ax Bx x Ay Bx Az Bx Ax Ay Az');
  });

  /** Each way has one limit of 10,000 tokens a second in the way of all tasks. It gives a function that makes a call. */
  const ways = {
    'the queue': (options) => {
      const queue = createQueue({ ...options, limits: [perSecond(10_000, 'tokens')] });
      return [queue, (work, task) => queue.push(work, task)];
    },
    'one key': (options) => {
      const queue = createQueue({ ...options, perKey: () => [perSecond(10_000, 'tokens')] });
      return [queue, (work, task) => queue.push(work, { ...task, key: 'api' })];
    },
    'one key, beside a tenant with a key that is far faster': (options) => {
      const queue = createQueue({ ...options, perKey: (key) => [perSecond(key === 'api' ? 10_000 : 1e6, 'tokens')] });
      times(700, () => queue.submit(() => {}, { tenant: 'other', key: 'fast', cost: { tokens: 1e5 } }));
      return [queue, (work, task) => queue.push(work, { ...task, key: 'api' })];
    },
    'a pool': (options) => {
      const queue = createQueue({ ...options, perKey: () => [perSecond(5000, 'tokens')] });
      const ask = pool(queue, ['east', 'west'], (context, work) => work(context), {
        tenant: (_, { tenant }) => tenant,
        cost: (_, { cost }) => cost,
      });
      return [queue, ask];
    },
  };

  describe.each(Object.keys(ways))('under a limit on %s', (way) => {
    function gateway(weights = {}) {
      const [queue, call] = ways[way]({ fairBy: 'tokens', perTenant: (tenant) => ({ weight: weights[tenant] }) });
      const had = {};
      function add(tenant, count, tokens, real = tokens) {
        async function work({ setCost }) {
          await sleep(50);
          setCost({ tokens: real });
          had[tenant] = (had[tenant] ?? 0) + real;
        }
        return times(count, () => track(call(work, { tenant, cost: { tokens } })));
      }
      return { queue, had, add };
    }

    test.each([
      ['whatever the size of their tasks', 2000, 2000, 1],
      ['by their weights', 2000, 2000, 3],
      ['where costs are corrected down', 2000, 200, 1],
      ['where costs are corrected up', 200, 2000, 1],
    ])('tenants get the same amount %s, and all of the limit is used', async (_name, guess, real, weight) => {
      const { queue, had, add } = gateway({ big: weight });
      queue.pause();
      add('big', 1500, guess, real);
      add('small', 3000, 100);
      queue.resume();
      await clock.tickAsync(30_500);
      expect(Math.abs(had.big / weight - had.small)).toBeLessThanOrEqual(real > guess ? 50_000 : 6000);
      // The task whose turn it is needs room for its whole guess, at one key.
      expect(had.big + had.small).toBeGreaterThanOrEqual(30 * (10_000 - (way === 'a pool' ? 2 : 1) * guess - 500));
      queue.clear();
    });

    test('a quiet tenant waits for one window, and has saved up nothing', async () => {
      const { queue, had, add } = gateway();
      add('quiet', 1, 500);
      add('noisy', 2000, 500);
      await clock.tickAsync(20_200);
      const [first] = add('quiet', 500, 500);
      const before = { ...had };
      await clock.tickAsync(10_000);
      expect(first.at).toBeLessThan(21_100);
      expect(Math.abs(had.quiet - before.quiet - (had.noisy - before.noisy))).toBeLessThanOrEqual(1000);
      queue.clear();
    });
  });

  test('urgent work of a third tenant changes nothing between the others', async () => {
    const queue = createQueue({ concurrency: 1, fairBy: 'tokens' });
    const had = { big: 0, small: 0, late: 0, urgent: 0 };
    const add = (tenant, tokens, priority = 0) =>
      queue.submit(
        () => {
          had[tenant] += tokens;
          return sleep(10);
        },
        { tenant, priority, cost: { tokens } },
      );
    times(500, () => [add('big', 1000), add('small', 100)]);
    for (let step = 0; step < 100; step++) await clock.tickAsync(30, add('urgent', 50_000, 1));
    expect(Math.abs(had.big - had.small)).toBeLessThanOrEqual(1000);
    times(50, () => add('late', 100));
    await clock.tickAsync(200);
    expect([had.late >= 500, had.late <= 1500]).toEqual([true, true]);
    queue.clear();
  });

  test("one tenant's retry in order holds up only its own tasks", async () => {
    const queue = createQueue({ concurrency: 1, retry: { inOrder: true, delay: 1000, jitter: false } });
    const { order, add } = logged(queue);
    queue.submit(({ attempt }) => (attempt > 1 ? order.push('retry') : Promise.reject()), { tenant: 'A' });
    const [[ofA], [ofB]] = [add(1, { tenant: 'A' }), add(1, { tenant: 'B' })];
    await clock.runAllAsync();
    expect([order, ofA.at, ofB.at]).toEqual([['B', 'retry', 'A'], 1000, 0]);
  });

  test("a key's retry in order keeps no other key from a policy that they share", async () => {
    const account = perSecond(1);
    const queue = createQueue({ perKey: () => [account], retry: { inOrder: true, delay: '1m', jitter: false } });
    const { add } = logged(queue);
    queue.submit(({ attempt }) => attempt > 1 || sleep(10).then(() => Promise.reject()), { key: 'a', tenant: 'A' });
    const [[behind], [other]] = ['a', 'b'].map((key) => add(1, { key, tenant: 'A' }));
    await clock.runAllAsync();
    expect([other.at, behind.at]).toEqual([1000, 61_010]);
  });

  test('small urgent tasks do not pay off what a tenant has had at a lower priority', async () => {
    const queue = createQueue({ concurrency: 1, fairBy: 'tokens', paused: true });
    const had = { A: 0, B: 0 };
    function work(tenant, tokens) {
      if (had.A + had.B < 20_000) had[tenant] += tokens;
      if (tenant === 'A') queue.submit(() => {}, { tenant, priority: 1, cost: { tokens: 1 } });
    }
    for (const [tenant, tokens] of Object.entries({ A: 1000, B: 10 }))
      times(1500, () => queue.submit(() => work(tenant, tokens), { tenant, cost: { tokens } }));
    queue.resume();
    await finish(queue.whenDrained());
    expect(Math.abs(had.A - had.B)).toBeLessThanOrEqual(1000);
  });

  test('urgent tasks that never start cost a tenant no turn', async () => {
    const queue = createQueue({ limits: [perSecond(1)] });
    const { order, add } = logged(queue);
    queue.on('start', ({ tenant }) => tenant === 'B' && add(1, { tenant: 'A', priority: 1, maxWait: 0 }));
    for (const tenant of ['A', 'B']) add(4, { tenant });
    await clock.runAllAsync();
    expect(order.slice(0, 6).sort().join('')).toBe('AAABBB');
  });

  test('a tenant that waits for its key keeps no newcomer from a policy that they share', async () => {
    const plan = slidingWindow({ limit: 1, interval: 100 });
    const queue = createQueue({ perKey: () => [perSecond(1)], perTenant: () => ({ limits: [plan] }) });
    const { add } = logged(queue);
    const [, second] = add(2, { tenant: 'A', key: 'slow' });
    await clock.tickAsync(200);
    const [newcomer] = add(1, { tenant: 'B' });
    await clock.runAllAsync();
    expect([newcomer.at, second.at]).toEqual([200, 1000]);
  });

  test('an urgent task goes when its key opens, though its tenant stands in line for another task', async () => {
    const plan = slidingWindow({ limit: 1, interval: 100 });
    const queue = createQueue({
      limits: [slidingWindow({ limit: 1, interval: '1h', unit: 'tokens' })],
      perKey: () => [perSecond(1)],
      perTenant: () => ({ limits: [plan] }),
    });
    const { add } = logged(queue);
    add(1, { key: 'slow' });
    add(2, { tenant: 'A', cost: { tokens: 1 } });
    add(1, { tenant: 'B' });
    const [urgent] = add(1, { tenant: 'B', key: 'slow', priority: 1 });
    await clock.runAllAsync();
    expect(urgent.at).toBe(1000);
  });

  test('in limitFetch, a quiet tenant passes the backlog of a noisy one', async () => {
    const send = http.limitFetch({
      fetch: async () => new Response(),
      limits: [perSecond(5)],
      tenant: ({ headers }) => headers.get('x-customer'),
    });
    const as = (customer) => send('http://127.0.0.1/', { headers: { 'x-customer': customer } });
    times(100, () => as('noisy'));
    await clock.tickAsync(2500);
    const quiet = track(as('quiet'));
    await clock.runAllAsync();
    expect([quiet.at, send.queue.stats({ tenant: 'noisy' }).succeeded]).toEqual([3000, 100]);
  });
});

test.each(['limitFetch', 'createHttpQueue'])(
  'after an outage, a quiet tenant does not wait behind a noisy one, through %s',
  async (name) => {
    const fetch = async () => new Response(null, { status: clock.now > 0 && clock.now < 20_000 ? 502 : 200 });
    const tenant = (request) => (request.url ?? request).split('/')[4];
    const limits = [perSecond(10)];
    const send =
      name === 'limitFetch'
        ? http.limitFetch({ fetch, limits, tenant })
        : http.createHttpQueue({ limits, idempotent: true }).wrap(fetch, { tenant });
    const calls = times(300, (id) => track(send(`http://127.0.0.1/items/noisy/${id}`)));
    await clock.tickAsync(10_000);
    const quiet = times(3, (id) => track(send(`http://127.0.0.1/items/quiet/${id}`)));
    await clock.runAllAsync();
    expect([...calls, ...quiet].every(({ value }) => value.ok)).toBe(true);
    expect(Math.max(...quiet.map(({ at }) => at))).toBeLessThan(26_500);
  },
);

describe('plans', () => {
  test("a tenant's limits are charged with its key's, all or none, and hold up nobody else", async () => {
    const queue = createQueue({ perKey: () => [perSecond(3)], perTenant: () => ({ limits: [perSecond(2)] }) });
    const { add } = logged(queue);
    const outcomes = [...add(3, { tenant: 'a', key: 'a' }), ...add(2, { tenant: 'b', key: 'a' })];
    await clock.tickAsync(500);
    const left = async (filter) => (await queue.usage(filter))[0].remaining;
    expect([await left({ key: 'a' }), await left({ tenant: 'a' }), await left({ tenant: 'b' })]).toEqual([0, 0, 1]);
    await clock.runAllAsync();
    expect(outcomes.map(({ at }) => at)).toEqual([0, 0, 1000, 0, 1000]);
  });

  test('is looked up once while its tenant is in use, and holds no other tenant meanwhile', async () => {
    const perTenant = vi.fn((tenant) => sleep(tenant === 'slow' ? 5000 : 10).then(() => null));
    const queue = createQueue({ perTenant, concurrency: 1 });
    const { add } = logged(queue);
    const [[slow], [quick]] = [add(3, { tenant: 'slow' }), add(3, { tenant: 7 })];
    await clock.tickAsync(100);
    expect(queue.inspect({ tenant: 'slow' })).toMatchObject({ size: 3, blockedBy: { reason: 'plan', tenant: 'slow' } });
    await queue.push(() => {}, { tenant: '7' });
    await clock.runAllAsync();
    expect([quick.at, slow.at, perTenant.mock.calls]).toEqual([10, 5000, [['slow'], ['7']]]);
    await finish(queue.take({ tenant: 7 }));
    expect(perTenant).toHaveBeenCalledTimes(3);
  });

  test.each([
    ['fails', () => Promise.reject(new Error('no database')), 'no database'],
    ['throws', () => JSON.parse('{'), 'JSON'],
    ['is missing', async () => undefined, 'perTenant(tenant) must be { limits, weight, maxQueued }, got undefined'],
    ['is a list', () => [perSecond(1)], 'got an array'],
    ['has a weight of 0', async () => ({ weight: 0 }), 'perTenant weight must be'],
    ['has an endless weight', () => ({ weight: Infinity }), 'perTenant weight must be'],
    ['has a typo', async () => ({ limit: [] }), 'Unknown perTenant option "limit"'],
    ['has no policies', async () => ({ limits: [5] }), 'perTenant limits[0] must be a policy'],
  ])('one that %s rejects its own tasks alone, and the next push asks again', async (_name, bad, message) => {
    let isMended = false;
    const queue = createQueue({ perTenant: (tenant) => (tenant === 'bad' && !isMended ? bad() : { weight: '2' }) });
    const { add } = logged(queue);
    const outcomes = [...add(2, { tenant: 'bad' }), ...add(1, { tenant: 'good' })];
    await expect(queue.usage({ tenant: 'bad' })).rejects.toThrow(message);
    await clock.runAllAsync();
    expect(outcomes.map(({ error }) => error?.message.includes(message))).toEqual([true, true, undefined]);
    isMended = true;
    expect(await queue.push(() => 'ran', { tenant: 'bad' })).toBe('ran');
  });

  test('one that never comes is asked for again', async () => {
    const queue = createQueue({ perTenant: () => (clock.now === 0 ? never() : {}) });
    const first = track(queue.take({ tenant: 'a' }));
    await clock.tickAsync(30_000);
    await finish(queue.take({ tenant: 'a' }));
    expect(first.at).toBe(30_000);
  });

  test.each([(plan) => plan, async (plan) => plan])('maxQueued and costs bind one tenant (%#)', async (give) => {
    const queue = createQueue({ perTenant: () => give({ maxQueued: 2, limits: [perSecond(10, 'tokens')] }) });
    const { add } = logged(queue);
    const [[large], [mistyped]] = [{ tokens: 11 }, { token: 1 }].map((cost) => add(1, { tenant: 'a', cost }));
    const outcomes = ['a', 'b'].flatMap((tenant) => add(tenant === 'a' ? 5 : 2, { tenant, cost: { tokens: 10 } }));
    await clock.runAllAsync();
    expect([large.error, mistyped.error]).toEqual([expect.any(CostError), expect.any(CostError)]);
    const full = expect.any(QueueFullError);
    expect(outcomes.map(({ at, error }) => error ?? at)).toEqual([0, 1000, 2000, full, full, 0, 1000]);
  });

  test.each([(plan) => plan, async (plan) => plan])("a map keeps within its tenant's maxQueued (%#)", async (give) => {
    const queue = createQueue({ perTenant: () => give({ maxQueued: 3, limits: [perSecond(5)] }) });
    const results = Promise.resolve(queue.map(times(30, Number), (item) => item, { tenant: 'a' }));
    expect([(await finish(results)).length, clock.now]).toEqual([30, 5000]);
  });

  test('configure looks plans up again, and keeps what was spent', async () => {
    const hourly = (limit) => async () => ({ limits: [slidingWindow({ limit, interval: '1h' })] });
    const queue = createQueue({ perTenant: hourly(2) });
    const { add } = logged(queue);
    add(3, { tenant: 'busy' });
    add(1, { tenant: 'idle' });
    await clock.tickAsync(5000);
    queue.configure({ perTenant: hourly(10) });
    await clock.tickAsync(1);
    const left = async (tenant) => (await queue.usage({ tenant }))[0].remaining;
    expect([queue.size, await left('busy'), await left('idle')]).toEqual([0, 7, 9]);
  });

  test("a plan is never looked up in another tenant's async context", async () => {
    const [user, seen] = [new AsyncLocalStorage(), []];
    const perTenant = (tenant) => seen.push(`${tenant} as ${user.getStore()}`) && null;
    const queue = createQueue({ concurrency: 1, perTenant });
    for (const tenant of ['a', 'b']) user.run(tenant, () => queue.submit(() => sleep(10), { tenant }));
    user.run('admin', () => queue.configure({ perTenant }));
    await clock.runAllAsync();
    expect([seen, queue.stats().succeeded]).toEqual([['a as a', 'b as b', 'a as admin', 'b as admin'], 2]);
  });

  test('a cost that is told after its tenant was forgotten is still charged', async () => {
    const limits = () => [slidingWindow({ limit: 100, interval: '1d', unit: 'tokens' })];
    const queue = createQueue({ perTenant: async () => ({ limits: limits() }) });
    const setCost = await queue.push((context) => context.setCost, { tenant: 'a' });
    await clock.tickAsync(5000);
    await queue.take({ tenant: 'b' });
    setCost({ tokens: 30 });
    await clock.tickAsync(1);
    expect((await queue.usage({ tenant: 'a' }))[0].remaining).toBe(70);
  });

  test('a policy that several tenants have does not stall them behind a key that waits', async () => {
    const tier = concurrency(1);
    const queue = createQueue({ perTenant: () => ({ limits: [tier] }) });
    queue.submit(() => sleep(100), { tenant: 'a' });
    const [held, free] = ['held', 'free'].map((name) => track(queue.take({ tenant: name, key: name })));
    queue.submit(() => {}, { tenant: 'd', key: 'held' });
    queue.holdFor('1h', { key: 'held' });
    await clock.runAllAsync();
    expect([free.at, held.at]).toEqual([100, 3_600_000]);
  });

  test('a mistyped fairBy is named', async () => {
    const queue = createQueue({ fairBy: 'token' });
    await expect(queue.take({ tenant: 'a', cost: { tokens: 5 } })).rejects.toThrow('fairBy is "token"');
    expect(() => createQueue({ fairBy: 5 })).toThrow('fairBy must be a string');
  });
});

test('a tenant is named as a key is, in filters and events', async () => {
  const queue = createQueue({ perTenant: () => ({ limits: [tokenBucket({ limit: 1, interval: '1h' })] }) });
  const started = [];
  queue.on('start', ({ key, tenant }) => started.push([key, tenant]));
  const { add } = logged(queue);
  for (const [tenant, key] of ['ax', 'ax', 'ay', 'ay', 'ba', 'ba']) add(1, { tenant, key });
  await clock.tickAsync(1);
  expect(started).toEqual([
    ['x', 'a'],
    ['a', 'b'],
  ]);
  expect([queue.stats({ tenant: 'a' }).size, queue.stats({ key: 'a' }).size]).toEqual([3, 1]);
  expect(queue.inspect({ tenant: 'a' })).toMatchObject({ tenant: 'a', blockedBy: { reason: 'limit', tenant: 'a' } });
  expect(queue.tasks({ tenant: 'a', key: 'y' })).toHaveLength(2);
  expect([queue.tryTake({ tenant: 'c', key: 'x' }), queue.tryTake({ tenant: 'a' })]).toEqual([true, false]);
  expect([queue.estimate({ tenant: 'd' }), queue.estimate({ tenant: 'c' })]).toEqual([0, 3_600_000]);
  expect(() => queue.stats({ tenant: 'a', key: 'x' })).toThrow('a key or a tenant');
  await queue.reset({ tenant: 'b' });
  queue.clear({ tenant: 'a' });
  await clock.runAllAsync();
  expect(['a', 'b'].map((tenant) => queue.stats({ tenant }))).toMatchObject([{ dropped: 3 }, { succeeded: 2 }]);
});

test('dedupe and batch never mix tenants', async () => {
  const queue = createQueue();
  const get = queue.wrap(async (tenant) => tenant, { dedupe: 'same', tenant: (tenant) => tenant });
  const load = batch(queue, (items) => items.map(() => items.join()), { tenant: (item) => item[0] });
  const results = await finish(Promise.all([get('a'), get('b'), ...['a1', 'b1', 'a2'].map(load)]));
  expect(results).toEqual(['a', 'b', 'a1,a2', 'b1', 'a1,a2']);
});

test("a user's own store takes no tenant", async () => {
  const store = Object.fromEntries(
    ['add', 'remove', 'peek', 'block', 'unblock', 'list'].map((name) => [name, () => {}]),
  );
  await expect(createQueue({ store }).take({ tenant: 'a' })).rejects.toThrow('store of your own');
});

describe('a pool', () => {
  const countOf = (keys) =>
    Object.fromEntries([...new Set(keys)].map((key) => [key, keys.filter((each) => each === key).length]));

  test('spreads calls by weights among the keys that have room, and a key saves up nothing', async () => {
    const queue = createQueue();
    const ask = pool(queue, ['east', 'west', 'south'], ({ key }) => key, { weights: { east: 3 } });
    const spread = async (count) => countOf(await Promise.all(times(count, () => ask())));
    expect(await spread(50)).toEqual({ east: 30, west: 10, south: 10 });
    queue.holdFor('1s', { key: 'east' });
    expect(await spread(50)).toEqual({ west: 25, south: 25 });
    await clock.tickAsync(1000);
    expect(Math.abs((await spread(50)).east - 30)).toBeLessThanOrEqual(2);
  });

  test('keeps a sticky value on one key, moves only the share of a key that goes, and goes elsewhere for room', async () => {
    const queue = createQueue();
    const make = (keys) => pool(queue, keys, ({ key }) => key, { sticky: (id) => id, weights: { a: 2 } });
    const homes = (ask) => Promise.all(times(1000, (id) => ask(id)));
    const ask = make(['a', 'b', 'c']);
    const before = await homes(ask);
    expect(await homes(make(['c', 'b', 'a']))).toEqual(before);
    expect(Math.abs(countOf(before).a - 500)).toBeLessThan(50);
    ask.remove('c');
    expect((await homes(ask)).filter((key, id) => key !== before[id])).toHaveLength(countOf(before).c);
    queue.holdFor('1s', { key: 'a' });
    expect(countOf(await homes(ask))).toEqual({ b: 1000 });
  });

  test.each([
    [{ weights: { eats: 2 } }, `must be one of the pool's keys, got "eats"`],
    [{ weights: { east: 0 } }, 'pool weight must be a finite number above 0'],
    [{ weights: [1] }, 'pool weights must be an object'],
    [{ sticky: 'user' }, 'pool sticky must be a function'],
  ])('names the fault in %o', (options, message) => {
    expect(() => pool(createQueue(), ['east'], () => {}, options)).toThrow(message);
  });
});

test('keys keep the order of their turns when the first tenant comes', async () => {
  const queue = createQueue({ paused: true });
  const { order, task } = recorder();
  for (const key of ['a', 'b', 'c', 'a', 'b', 'c']) queue.submit(task(key), { key });
  queue.once('start', () => queue.submit(() => {}, { tenant: 'late', priority: -1 }));
  queue.resume();
  await queue.whenDrained();
  expect(order.join('')).toBe('abcabc');
});
