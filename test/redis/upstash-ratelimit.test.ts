import { setTimeout as sleep } from 'node:timers/promises';
import { Ratelimit } from '@upstash/ratelimit';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { slidingWindow, weightedWindow, wrap } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { isMissing, startRedis } from '../support/programs.js';
import { uniqueName } from './support.js';

describe.skipIf(isMissing('redis-server')).concurrent("200 calls to @upstash/ratelimit's sliding window", () => {
  let redis;
  let client;
  beforeAll(async () => {
    redis = await startRedis();
    client = new Redis({ host: '127.0.0.1', port: redis.port });
  });
  afterAll(async () => {
    client.disconnect();
    await redis.stop();
  });

  async function refusals(policy, shared = undefined) {
    const server = new Ratelimit({
      redis: {
        evalsha: () => Promise.reject(new Error('NOSCRIPT')),
        // The first line has a flag that only Upstash's own server knows.
        eval: (script, keys, args) => client.eval(script.replace(/^#!.*/, ''), keys.length, ...keys, ...args),
      },
      limiter: Ratelimit.slidingWindow(20, '500 ms'),
      ephemeralCache: false,
    });
    const user = uniqueName();
    const call = wrap(() => sleep(Math.random() * 40).then(() => server.limit(user)), {
      limits: [policy({ limit: 20, interval: 500 })],
      maxTransit: '1s',
      shared,
    });
    const answers = await Promise.all(Array.from({ length: 200 }, () => call()));
    await call.queue.close();
    return answers.filter(({ success }) => !success).length;
  }

  test('are refused under an exact sliding window', async () => {
    expect(await refusals(slidingWindow)).toBeGreaterThan(0);
  });

  test('are never refused under weightedWindow', async () => {
    expect(await refusals(weightedWindow)).toBe(0);
  });

  test('are never refused under a shared weightedWindow', async () => {
    expect(await refusals(weightedWindow, sharedLimits({ client, name: uniqueName() }))).toBe(0);
  });
});
