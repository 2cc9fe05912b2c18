import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import {
  concurrency,
  createQueue,
  fixedWindow,
  RetryAfterError,
  slidingWindow,
  spacing,
  tokenBucket,
} from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { eventually, isMissing, startRedis, startRedisCluster } from '../support/programs.js';
import { clients, intercepted, uniqueName } from './support.js';

const perHour = (limit, unit = undefined) => slidingWindow({ limit, interval: '1h', unit });
const everyPolicy = () => [
  perHour(3),
  fixedWindow({ limit: 9, interval: '1h' }),
  tokenBucket({ limit: 9, interval: '1h' }),
  spacing({ interval: 1 }),
  concurrency(9),
];
const tryTake = (queue, options = {}) =>
  queue.take({ ...options, maxWait: 0 }).then(
    () => true,
    (error) => (error.name === 'WaitTimeoutError' ? false : Promise.reject(error)),
  );

async function countFree(queue, options = {}) {
  let count = 0;
  while (await tryTake(queue, options)) count++;
  return count;
}

test.each([
  [{ name: 'a' }, /client must be an ioredis or node-redis client/],
  [{ client: { evalsha() {} }, name: '' }, /name must be a string that is not empty/],
  [{ client: { evalsha() {} }, name: 'a', whenDown: 'ignore' }, /whenDown must be/],
  [{ client: { evalsha() {} }, name: 'a', whenDown: { share: 0 } }, /share must be/],
])('sharedLimits(%o) names its fault', (options, message) => {
  expect(() => sharedLimits(options)).toThrow(message);
});

test('what cannot be shared or answered at once is refused with the cause', async () => {
  const shared = sharedLimits({ client: { evalsha() {} }, name: 'a' });
  const own = { waitFor: () => 0, charge() {} };
  expect(() => createQueue({ shared, limits: [perHour(1), own] })).toThrow(/limits\[1\] cannot be shared.*built-in/);
  await expect(createQueue({ shared, perKey: () => [own] }).take({ key: 'a' })).rejects.toThrow(/cannot be shared/);
  const parent = perHour(1);
  const queue = createQueue({ shared, perKey: () => [parent], paused: true });
  queue.take({ key: 'a' });
  await expect(queue.take({ key: 'b' })).rejects.toThrow(/policy of another key/);
  expect(() => queue.tryTake()).toThrow(/tryTake\(\) needs an answer at once/);
  expect(() => queue.estimate()).toThrow(/estimate\(\) needs an answer at once/);
  queue.clear();
});

describe.skipIf(isMissing('redis-server'))('on a real Redis', () => {
  let redis;
  let cluster;
  let admin;
  beforeAll(async () => {
    [redis, cluster] = await Promise.all([startRedis(), startRedisCluster()]);
    admin = new Redis({ host: '127.0.0.1', port: redis.port });
  });
  afterAll(async () => {
    admin.disconnect();
    await Promise.all([redis.stop(), cluster.stop()]);
  });

  describe.each(clients)('with $name', ({ open, openCluster }) => {
    /** Makes queues that stand for processes: they have one name, and share nothing else. */
    async function fleet(name = uniqueName(), connection = undefined) {
      const client = connection ?? (await open(redis.port));
      const join = (options, around = (call) => call()) => {
        const queue = createQueue({ ...options, shared: sharedLimits({ client: intercepted(client, around), name }) });
        onTestFinished(() => queue.close({ cancel: true }));
        return queue;
      };
      return { join, client, name, keys: () => admin.keys(`paceline:{${name}}*`) };
    }

    test('a Cluster keeps every policy, and names and keys apart whatever their text', async () => {
      const client = await openCluster(cluster.ports);
      const prefix = uniqueName();
      const texts = ['', '{', '}', '{a}', 'a', 'a:key:a', 'a}:queue', '%007b', '\ud800', '\ud801'];
      for (const name of texts.map((text) => text + prefix)) {
        const queue = createQueue({
          shared: sharedLimits({ client, name }),
          limits: [perHour(texts.length + 1)],
          perKey: () => [perHour(1)],
        });
        const taken = await Promise.all([...texts, 'a'].map((key) => tryTake(queue, { key })));
        expect(taken).toEqual([...texts.map(() => true), false]);
        await queue.close();
      }
      const queue = (await fleet(prefix.slice(1), client)).join({ limits: everyPolicy(), perKey: everyPolicy });
      expect(await queue.pushAll([1, 2, ({ setCost }) => setCost(0), 4], { key: '{}' })).toEqual([1, 2, undefined, 4]);
      await queue.close();
    });

    test('charges all limits or none, and takes corrections from any process', async () => {
      const { join } = await fleet();
      const [first, second] = [1, 2].map(() => join({ limits: [perHour(3), perHour(100, 'tokens')] }));
      const permit = await first.acquire({ cost: { tokens: 90 } });
      expect(await tryTake(second, { cost: { tokens: 50 } })).toBe(false);
      permit.release({ tokens: 10 });
      await first.close();
      expect(await countFree(second, { cost: { tokens: 45 } })).toBe(2);
    });

    test("notices another process's refund during a long wait, once costs are being corrected", async () => {
      const { join } = await fleet();
      const [first, second] = [1, 2].map(() => join({ limits: [perHour(100, 'tokens')] }));
      await first.push(({ setCost }) => setCost({ tokens: 5 }));
      const permit = await first.acquire({ cost: { tokens: 90 } });
      const waiting = second.take({ cost: { tokens: 50 } });
      await new Promise((resolve) => second.once('throttled', resolve));
      permit.release({ tokens: 10 });
      expect(await waiting).toBeGreaterThan(0);
    });

    test('a refusal that one process gets holds them all, for that key alone', async () => {
      const { join } = await fleet();
      const [first, second] = [join({}), join({})];
      await expect(first.push(() => Promise.reject(new RetryAfterError('1h')), { key: 'a' })).rejects.toThrow(
        RetryAfterError,
      );
      await first.close();
      const { retryAfterMs } = await second.take({ key: 'a', maxWait: 0 }).catch((error) => error);
      expect([Math.round(retryAfterMs / 60_000), await tryTake(second, { key: 'b' })]).toEqual([60, true]);
    });

    test("limitFetch's holds reach the fleet", async () => {
      const { join, client, name } = await fleet();
      const refuse = async () => new Response('', { status: 429, headers: { 'retry-after': '600' } });
      const fetch = limitFetch({ fetch: refuse, retry: 0, shared: sharedLimits({ client, name }) });
      expect((await fetch('http://127.0.0.1/')).status).toBe(429);
      await fetch.queue.close();
      expect(await tryTake(join({}), { key: 'http://127.0.0.1' })).toBe(false);
    });

    test('limitFetch follows what it learns and the shared limits together, and is charged only for what it sends', async () => {
      const { join, client, name } = await fleet();
      let sent = 0;
      const answer = async () => new Response('', { headers: { ratelimit: `"all";r=${4 - ++sent};t=3600` } });
      const fetch = limitFetch({
        fetch: answer,
        limits: [concurrency(1)],
        maxRetryAfter: '2h',
        perKey: () => [perHour(10)],
        shared: sharedLimits({ client, name }),
      });
      const calls = Promise.allSettled(Array.from({ length: 9 }, () => fetch('http://127.0.0.1/')));
      await eventually(() => fetch.queue.stats().succeeded === 4);
      await sleep(50);
      await Promise.all([fetch.queue.close({ cancel: true }), calls]);
      expect([sent, await countFree(join({ perKey: () => [perHour(10)] }), { key: 'http://127.0.0.1' })]).toEqual([
        4, 6,
      ]);
    });

    test('starts many tasks per round trip, by priority and in turn, and does not poll during a known wait', async () => {
      let trips = 0;
      const order = [];
      const queue = (await fleet()).join({ limits: [perHour(1000)] }, (call) => call().finally(() => trips++));
      for (let n = 0; n < 1100; n++)
        queue.push(() => order.push(n), { key: n < 500 ? 'a' : 'b', priority: n === 700 ? 1 : 0 });
      await eventually(() => order.length === 1000);
      await sleep(300);
      expect([order.slice(0, 5), order.length]).toEqual([[700, 0, 500, 1, 501], 1000]);
      expect(trips).toBeLessThan(12);
      await queue.close({ cancel: true });
    });

    test('a grant that arrives late counts from the start that it allows', async () => {
      const { join } = await fleet();
      const limits = () => [slidingWindow({ limit: 1, interval: 300 })];
      let wasGranted = false;
      const late = join({ limits: limits() }, async (call) => {
        const reply = await call();
        wasGranted = true;
        return sleep(400, reply);
      });
      const lateStart = late.push(() => performance.now());
      await eventually(() => wasGranted);
      const nextStart = await join({ limits: limits() }).push(() => performance.now());
      expect(nextStart - (await lateStart)).toBeGreaterThanOrEqual(300);
      await late.close();
    });

    test('a heavy task on a slow link is not starved by a busy process', async () => {
      const { join } = await fleet();
      const limits = () => [tokenBucket({ limit: 200, interval: '1s', burst: 20, initial: 0 })];
      const busy = join({ limits: limits() });
      for (let n = 0; n < 5000; n++) busy.submit(() => {});
      const slow = join({ limits: limits() }, (call) => sleep(10).then(call));
      await Promise.all([1, 2, 3].map(() => slow.take({ cost: 20 })));
      expect(busy.size).toBeGreaterThan(4000);
      await Promise.all([busy.close({ cancel: true }), slow.close()]);
    });

    test('processes that disagree on a limit count together, and each keeps to its own number', async () => {
      const { join } = await fleet();
      const [old, raised] = [2, 5].map((limit) => join({ limits: [perHour(limit)] }));
      expect([await countFree(old), await countFree(raised), await countFree(old)]).toEqual([2, 3, 0]);
    });

    test('every key expires, and past clients leave nothing', async () => {
      const { join, keys } = await fleet();
      const sizes = [];
      for (let client = 0; client < 20; client++) {
        const queue = join({ limits: everyPolicy(), perKey: everyPolicy });
        queue.holdFor('1m', { key: 'held' });
        await queue.push(({ setCost }) => setCost(2), { key: 'a', maxWait: 0 }).catch(() => {});
        await queue.close();
        const stored = await keys();
        for (const key of stored) expect(await admin.pttl(key)).not.toBe(-1);
        sizes.push(
          (await Promise.all(stored.map((key) => admin.dumpBuffer(key)))).reduce(
            (sum, dump) => sum + (dump?.length ?? 0),
            0,
          ),
        );
      }
      expect(sizes[4]).toBeGreaterThan(0);
      expect(sizes.at(-1)).toBeLessThan(sizes[4] * 1.2);
    });

    test('opens state of format 1', async () => {
      const { join, name } = await fleet();
      const now = Date.now();
      const common = { format: 1, limit: 10, interval: 3_600_000, burst: 10, held: 0, clock: now, peaks: '' };
      const stored = {
        slidingWindow: { first: 4, next: 5, total: 13, expired: 6, lastAt: now, e4: `${now} 13` },
        fixedWindow: { start: now, used: 6, allowance: 10, forgiven: 0 },
        tokenBucket: { level: 5, levelAt: now, peaks: `${now} 0` },
        spacing: { lastAt: now, owed: 1 },
        concurrency: { interval: 0, held: 10, 'hdead.1': 10 },
      };
      const left = [];
      for (const [kind, make] of Object.entries({ slidingWindow, fixedWindow, tokenBucket, spacing, concurrency })) {
        const isSlot = kind === 'concurrency';
        const key = `paceline:{${name}}:key:k:${kind}:${isSlot ? '0:' : '3600000:calls'}:0`;
        await admin.hset(key, { ...common, ...stored[kind] });
        if (isSlot) await admin.zadd(`${key}:held`, now + 60_000, 'dead.1');
        const queue = join({ perKey: () => [make(isSlot ? 10 : { limit: 10, interval: '1h' })] });
        left.push(await countFree(queue, { key: 'k' }));
        await queue.close();
      }
      await admin.hset(`paceline:{${name}}:queue`, { format: 1, holdUntil: now + 60_000, line: '{}' });
      expect([left, await tryTake(join({}))]).toEqual([[3, 4, 5, 0, 0], false]);
    });

    test('refuses state of an unknown format, whatever whenDown says, and leaves it as it is', async () => {
      const { client, name } = await fleet();
      const key = `paceline:{${name}}:queue:slidingWindow:3600000:calls:0`;
      await admin.hset(key, { format: 2 });
      const queue = createQueue({
        limits: [perHour(5)],
        shared: sharedLimits({ client, name, whenDown: { share: 1 } }),
      }).on('error', () => {});
      for (const _ of [1, 2])
        await expect(queue.take()).rejects.toThrow(/has format 2 and this release reads format 1/);
      expect(await admin.hgetall(key)).toEqual({ format: '2' });
    });

    test('a script that is sent twice grants, refunds and releases once', async () => {
      const { join } = await fleet();
      const limits = () => [
        tokenBucket({ limit: 100, interval: '1000d', unit: 'tokens' }),
        perHour(100, 'tokens'),
        concurrency(2),
      ];
      const twice = join({ limits: limits() }, async (call, { asks }) => {
        // A refund needs the date from the first reply. Without it, the refund is dropped, which errs on the safe side.
        const replies = [await call(), await call()];
        return replies[asks.length > 0 ? 1 : 0];
      });
      const [kept, refunded] = await Promise.all([
        twice.acquire({ cost: { tokens: 30 } }),
        twice.acquire({ cost: { tokens: 60 } }),
      ]);
      await sleep(50);
      refunded.release({ tokens: 40 });
      await sleep(50);
      const other = join({ limits: limits() });
      await other.acquire({ cost: { tokens: 30 }, maxWait: '2s' }).then(async (permit) => {
        expect(await tryTake(other)).toBe(false);
        permit.release();
      });
      expect(await tryTake(other, { cost: { tokens: 1 } })).toBe(false);
      kept.release();
      await Promise.all([twice.close(), other.close()]);
    });
  });
});
