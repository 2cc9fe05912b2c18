import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { concurrency, createQueue, fixedWindow, slidingWindow, tokenBucket, weightedWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/shared/index.js';
import { clock, finish, track, useFakeClock } from '../support/fake-clock.js';
import { mapStorage } from './support.js';

useFakeClock();

const perHour = (limit) => [slidingWindow({ limit, interval: '1h' })];
const on = (storage, options = {}, sharing = {}) =>
  createQueue({ ...options, shared: sharedLimits({ storage, name: 'api', ...sharing }) }).on('error', () => {});
const remaining = async (queue, filter = undefined) =>
  (await finish(queue.usage(filter))).map((limit) => Math.floor(limit.remaining));

test.each(['is lost', 'comes after later ones'])(
  'whichever reply %s, no charge is lost, and nothing is granted or refunded twice',
  async (fate) => {
    for (let unlucky = 1; unlucky <= 6; unlucky++) {
      const map = mapStorage();
      let trips = 0;
      async function transact(...args) {
        if (++trips !== unlucky) return map.transact(...args);
        if (fate === 'is lost') await map.transact(...args);
        else setTimeout(() => map.transact(...args), 5000);
        throw new Error('The connection broke');
      }
      const limits = () => [tokenBucket({ limit: 100, interval: '1000d' }), concurrency(5)];
      const queue = on({ transact }, { limits: limits() });
      await finish(queue.take({ cost: 40 }));
      const setCost = await finish(queue.push((context) => context.setCost, { cost: 30 }));
      setCost(10);
      await clock.tickAsync(100);
      await finish(queue.take({ cost: 1 }));
      await finish(queue.close());
      // The store has then dated the charge by itself, and the queue knows of no date to refund it by.
      const isRefundLost = fate !== 'is lost' && unlucky === 4;
      expect(await remaining(on(map, { limits: limits() })), `trip ${unlucky}`).toEqual([isRefundLost ? 29 : 49, 5]);
    }
  },
);

test.each([
  ['never calls change', async () => {}, /transact must call change/],
  ['gives too few values', async (_keys, change) => void change([]), /one value for each of its \d+ keys/],
  ['gives rows for values', async (keys, change) => void change(keys.map(() => ({}))), /as the text that it was/],
  [
    'gives a Date',
    async (keys, change) =>
      void change(
        keys.map(() => null),
        new Date(),
      ),
    /now must be epoch ms/,
  ],
  ['has a bug', async (keys) => keys.nothing(), /nothing is not a function/],
  ['holds a later format', async (keys, change) => void change(keys.map(() => '{"format":2}')), /has format 2 and/],
  ["holds another's values", async (keys, change) => void change(keys.map(() => 'hello')), /no known format/],
])('a storage that %s rejects its tasks with the cause', async (_name, transact, message) => {
  const queue = on({ transact }, { limits: perHour(1) }, { whenDown: { share: 1 } });
  await expect(finish(queue.take())).rejects.toThrow(message);
});

test('a storage of another shape is refused at once', () => {
  expect(() => sharedLimits({ storage: new Map(), name: 'a' })).toThrow(
    /storage must be an object with a method transact/,
  );
});

test('a storage that is down holds tasks until it is back', async () => {
  const map = mapStorage();
  const transact = (...args) =>
    clock.now < 3000 ? Promise.reject(new TypeError('fetch failed')) : map.transact(...args);
  expect(await finish(on({ transact }, { limits: perHour(1) }).take())).toBeLessThan(4100);
});

test('while the storage is down, a tenant has its share of its own limits', async () => {
  const transact = () => Promise.reject(new Error('down'));
  const queue = on({ transact }, { perTenant: async () => ({ limits: perHour(6) }) }, { whenDown: { share: 2 } });
  for (const tenant of ['a', 'b']) for (let count = 0; count < 5; count++) queue.take({ tenant });
  await clock.tickAsync(5000);
  expect(['a', 'b'].map((tenant) => queue.stats({ tenant }).succeeded)).toEqual([3, 3]);
  queue.clear();
});

test('of many waiting tenants, one whose slot is freed elsewhere goes on soon', async () => {
  const map = mapStorage();
  const [holder, waiter] = [0, 1].map(() => on(map, { perTenant: () => ({ limits: [concurrency(1)] }) }));
  const tenants = Array.from({ length: 300 }, (_, tenant) => tenant);
  const permits = tenants.map((tenant) => track(holder.acquire({ tenant })));
  await clock.tickAsync(10);
  const turns = tenants.map((tenant) => track(waiter.take({ tenant })));
  await clock.tickAsync(1000);
  permits[200].value.release();
  await clock.tickAsync(300);
  expect(tenants.filter((tenant) => turns[tenant].at)).toEqual([200]);
  waiter.clear();
});

test("a step back of the storage's clock grants nothing, and freezes nothing", async () => {
  const map = mapStorage();
  const timeOf = () => 1e12 + clock.now - (clock.now >= 500 ? 3_600_000 : 0);
  const transact = (keys, change) => map.transact(keys, (values) => change(values, timeOf()));
  const queue = on({ transact }, { limits: [slidingWindow({ limit: 1, interval: '1s' })] });
  await finish(queue.take());
  await clock.tickAsync(500);
  const waited = await finish(queue.take());
  expect([waited >= 500, waited <= 1000]).toEqual([true, true]);
});

test('of many waiting keys, one whose slot is freed elsewhere goes on soon', async () => {
  const map = mapStorage();
  const [holder, waiter] = [0, 1].map(() => on(map, { perKey: () => [concurrency(1)] }));
  const keys = Array.from({ length: 300 }, (_, key) => key);
  const permits = keys.map((key) => track(holder.acquire({ key })));
  await clock.tickAsync(10);
  const turns = keys.map((key) => track(waiter.take({ key })));
  await clock.tickAsync(1000);
  permits[200].value.release();
  await clock.tickAsync(300);
  expect(keys.filter((key) => turns[key].at)).toEqual([200]);
  waiter.clear();
});

test('opens state of format 1', async () => {
  clock.setSystemTime(Date.UTC(2026, 0, 1, 0, 0, 1));
  const stored = JSON.parse(readFileSync(new URL('format-1.json', import.meta.url), 'utf8'));
  const kinds = [slidingWindow, weightedWindow, fixedWindow, tokenBucket];
  const perKey = () => [...kinds.map((make) => make({ limit: 10, interval: '1h' })), concurrency(3)];
  const queue = on(mapStorage(new Map(Object.entries(stored))), { perKey });
  expect(await remaining(queue, { key: 'k' })).toEqual([4, 4, 4, 4, 2]);
  await expect(finish(queue.take({ key: 'held', maxWait: 0 }))).rejects.toMatchObject({ retryAfterMs: 59_000 });
});
