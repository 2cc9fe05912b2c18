import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { concurrency, createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { startChild } from '../support/children.js';
import { MEMBER, runFleet } from '../support/fleet.js';
import { eventually, isMissing, startRedis } from '../support/programs.js';
import { busiestWindow, watchDrift } from '../support/windows.js';
import { clients } from './support.js';

describe.skipIf(isMissing('redis-server'))('real processes', () => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  test('four that share 50 per 500 ms never start more in any window, and none starves', async () => {
    const drift = watchDrift();
    const starts = await runFleet({ port: redis.port, name: 'fleet', rate: { limit: 50, interval: 500 }, tasks: 125 });
    const all = starts.flat().sort((a, b) => a - b);
    expect([all.length, busiestWindow(all, 500 - drift(500))]).toEqual([500, 50]);
    for (const own of starts) expect(own[0]).toBeLessThan(all[250]);
  });

  test("one that is killed loses its slot within a lease, by Redis's clock", async () => {
    const holder = startChild(MEMBER, { port: redis.port, name: 'killed', lease: 1000 });
    onTestFinished(holder.kill);
    await eventually(() => holder.messages.length > 0);
    const client = await clients[0].open(redis.port);
    const queue = createQueue({ limits: [concurrency(1)], shared: sharedLimits({ client, name: 'killed' }) });
    await expect(queue.take({ maxWait: 1500 })).rejects.toThrow('could not start');
    holder.kill();
    await holder.exited;
    const [, expiry] = await client.zrange('paceline:{killed}:queue:concurrency:0::0:held', '0', '0', 'WITHSCORES');
    const [seconds, micros] = await client.time();
    expect(expiry - (seconds * 1000 + micros / 1000)).toBeLessThanOrEqual(1000);
    await queue.take();
    await queue.close();
  });
});
