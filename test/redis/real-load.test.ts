import { once } from 'node:events';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis as Upstash } from '@upstash/redis';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { batch, concurrency, createQueue, slidingWindow, spacing } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { countFree } from '../support/count-free.js';
import { serve } from '../support/http-servers.js';
import { eventually, isMissing, startRedis } from '../support/programs.js';
import { busiestWindow } from '../support/windows.js';
import { clients, intercepted, uniqueName } from './support.js';

const perHour = (limit, unit = undefined) => slidingWindow({ limit, interval: '1h', unit });
const slowLink = (call) =>
  sleep(10)
    .then(call)
    .then((reply) => sleep(10, reply));

describe.skipIf(isMissing('redis-server'))('on a real Redis', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  async function fleet() {
    const [client, name] = [await clients[0].open(redis.port), uniqueName()];
    const join = (options, around = (call) => call()) => {
      const queue = createQueue({ ...options, shared: sharedLimits({ client: intercepted(client, around), name }) });
      onTestFinished(() => queue.close({ cancel: true }));
      return queue;
    };
    return { client, name, join };
  }

  test('maxWait ends after one answer, while other keys keep asking', async () => {
    let trips = 0;
    const queue = (await fleet()).join({ perKey: () => [perHour(1)] }, (call) => slowLink(call).finally(() => trips++));
    await queue.take({ key: 'spent' });
    let key = 0;
    const traffic = setInterval(() => queue.take({ key: key++, maxWait: 0 }).catch(() => {}), 2);
    onTestFinished(() => clearInterval(traffic));
    await sleep(50);
    const before = trips;
    await expect(queue.take({ key: 'spent', maxWait: 0 })).rejects.toThrow('waited for the shared limits');
    expect(trips - before).toBeLessThanOrEqual(2);
  });

  test('a refund deep in a long log takes few commands, counts exactly and expires with its charge', async () => {
    const { join, client } = await fleet();
    const queue = join({ limits: [perHour(3000, 'tokens')] });
    const corrections = [];
    while (corrections.length < 300)
      corrections.push(await queue.push(({ setCost }) => setCost, { cost: { tokens: 10 } }));
    await queue.whenDrained();
    await client.config('RESETSTAT');
    corrections[0]({ tokens: 0 });
    corrections[5]({ tokens: 4 });
    await queue.whenDrained();
    expect(Number(/cmdstat_hset:calls=(\d+)/.exec(await client.info('commandstats'))[1])).toBeLessThan(10);
    expect(await countFree(queue, { cost: { tokens: 2 } })).toBe(8);

    const short = join({ limits: [slidingWindow({ limit: 40, interval: 1500 })] });
    const refund = await short.push(({ setCost }) => setCost, { cost: 10 });
    await sleep(500);
    const began = performance.now();
    for (let n = 0; n < 30; n++) await short.take();
    refund(0);
    await short.take({ cost: 10 });
    // The refunded charge's expiry frees nothing, so this waits for the second charge.
    await short.take();
    expect(performance.now() - began).toBeGreaterThan(1490);
    await short.close();
  });

  test('many waiting keys are not each polled, and one whose slot is freed elsewhere goes on', async () => {
    const { join } = await fleet();
    const keys = Array.from({ length: 1500 }, (_, n) => `key:${n}`);
    const perKey = () => [concurrency(1)];
    const holder = join({ perKey });
    const permits = await Promise.all(keys.map((key) => holder.acquire({ key })));
    let [asks, trips] = [0, 0];
    const waiter = join({ perKey }, (call, request) => {
      [asks, trips] = [asks + request.asks.length, trips + 1];
      return call();
    });
    const turns = keys.map((key) => waiter.take({ key }));
    await sleep(2000);
    [asks, trips] = [0, 0];
    await eventually(() => trips >= 10);
    expect(asks).toBeLessThan(300);
    trips = 0;
    permits[1400].release();
    await turns[1400];
    expect(trips).toBeLessThan(10);
    for (const permit of permits) permit.release();
    await Promise.all(turns);
  });

  test('whenDrained waits until Redis has heard', async () => {
    const { join } = await fleet();
    const queue = join({ limits: [concurrency(1)] }, slowLink);
    await queue.push(() => sleep(5));
    await queue.whenDrained();
    await join({ limits: [concurrency(1)] }).take({ maxWait: 0 });
    expect(queue.running).toBe(0);
  });

  test('over a slow link, spacing takes one round trip a start and is never too fast', async () => {
    let trips = 0;
    const queue = (await fleet()).join({ limits: [spacing({ interval: 15 })] }, (call) =>
      slowLink(call).finally(() => trips++),
    );
    const starts = await queue.pushAll(Array(30).fill(() => performance.now()));
    expect([busiestWindow(starts, 15), trips < 40]).toEqual([1, true]);
  });

  test('a batch that grows while Redis is asked is charged what it sends, and loses no item', async () => {
    const { join } = await fleet();
    const queue = join({ limits: [slidingWindow({ limit: 1, interval: 60 }), perHour(1000, 'tokens')] }, slowLink);
    const sent = [];
    const add = batch(queue, (items) => sent.push(items) && items, { cost: () => ({ tokens: 10 }) });
    const results = [];
    for (let item = 0; item < 90; item++) await sleep(3, results.push(add(item)));
    await queue.close();
    expect(sent.flat()).toEqual(await Promise.all(results));
    expect([
      sent.length < 30,
      await countFree(join({ limits: [perHour(1000, 'tokens')] }), { cost: { tokens: 10 } }),
    ]).toEqual([true, 10]);
  });

  const host = '127.0.0.1';

  test.each([
    ['ioredis', () => new Redis({ host, port: redis.port, enableOfflineQueue: false })],
    ['ioredis, lazily', () => new Redis({ host, port: redis.port, enableOfflineQueue: false, lazyConnect: true })],
    ['node-redis', () => createClient({ socket: { host, port: redis.port }, disableOfflineQueue: true })],
  ])('a client of %s that is still connecting is no outage', async (_name, make) => {
    const name = uniqueName();
    let [started, errors] = [0, 0];
    for (let coldStart = 0; coldStart < 8; coldStart++) {
      const client = make();
      if (client.evalSha) client.connect();
      const queue = createQueue({
        limits: [perHour(3)],
        shared: sharedLimits({ client, name, whenDown: { share: 1 } }),
      });
      await queue
        .on('error', () => errors++)
        .push(() => started++, { maxWait: 0 })
        .catch(() => {});
      await queue.close();
      await client.quit();
    }
    expect([started, errors]).toEqual([3, 0]);
  });

  test('a set-up that can never work fails with its cause', async () => {
    const { client } = await fleet();
    await client.acl('SETUSER', 'timeless', 'on', '>pass', '~*', '+@all', '-time');
    const timeless = new Redis({ host, port: redis.port, username: 'timeless', password: 'pass' });
    onTestFinished(() => timeless.disconnect());
    await once(timeless, 'ready');
    const ofAnotherShape = { evalsha: (sha, keys, args) => client.evalsha(sha, keys.length, ...keys, ...args) };
    for (const [bad, cause] of [
      [timeless, /can't run this command|permission/],
      [ofAnotherShape, /iterable|Spread/],
      [{ evalsha() {} }, /gave undefined/],
    ]) {
      const queue = createQueue({ limits: [perHour(1)], shared: sharedLimits({ client: bad, name: 'a' }) });
      await expect(queue.on('error', () => {}).take()).rejects.toThrow(cause);
    }
  });

  test.each([true, false])(
    '@upstash/redis works over its REST protocol (pipelining: %s)',
    async (enableAutoPipelining) => {
      const { client, name } = await fleet();
      await client.script('FLUSH');
      let encode;
      const execute = (command) =>
        client.call(...command).then(
          (result) => ({ result: encode(result) }),
          ({ message }) => ({ error: message }),
        );
      const { url, stop } = await serve(async (request, response) => {
        const body = await json(request);
        encode = request.headers['upstash-encoding'] === 'base64' ? btoa : String;
        const reply = request.url === '/pipeline' ? await Promise.all(body.map(execute)) : await execute(body);
        response.writeHead(reply.error ? 400 : 200).end(JSON.stringify(reply));
      });
      onTestFinished(stop);
      const shared = sharedLimits({ client: new Upstash({ url, token: 'test', enableAutoPipelining }), name });
      const queue = createQueue({ limits: [perHour(3)], shared });
      expect(await countFree(queue)).toBe(3);
      await queue.close();
    },
  );
});
