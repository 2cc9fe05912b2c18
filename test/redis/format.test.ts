import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import * as paceline from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { countFree } from '../support/count-free.js';
import { isMissing, startRedis } from '../support/programs.js';
import { clients, withTime } from './support.js';

// Each name has had 3 of 10 taken by the key "k", a second before this time. "held" has been held for an hour.
const TIME = Date.UTC(2026, 0, 1, 0, 0, 1);

test.skipIf(isMissing('redis-server'))('state of format 1 opens whole', async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const client = await clients[0].open(redis.port);
  for (const command of JSON.parse(readFileSync('test/redis/format-1.json', 'utf8'))) await client.call(...command);

  const hourly = { limit: 10, interval: '1h' };
  const policies = {
    slidingWindow: () => paceline.slidingWindow(hourly),
    weightedWindow: () => paceline.weightedWindow(hourly),
    fixedWindow: () => paceline.fixedWindow(hourly),
    calendarWindow: () => paceline.calendarWindow({ limit: 10, per: 'day', timeZone: 'Europe/Paris' }),
    tokenBucket: () => paceline.tokenBucket(hourly),
    spacing: () => paceline.spacing(hourly),
    concurrency: () => paceline.concurrency(3),
    held: () => paceline.slidingWindow(hourly),
  };
  const left = {};
  for (const [name, make] of Object.entries(policies)) {
    const shared = sharedLimits({ client: withTime(client, () => TIME), name });
    const queue = paceline.createQueue({ perKey: () => [make()], shared });
    left[name] = await countFree(queue, { key: 'k' });
    await queue.close();
  }
  expect(left).toEqual({
    slidingWindow: 7,
    weightedWindow: 7,
    fixedWindow: 7,
    calendarWindow: 7,
    tokenBucket: 7,
    spacing: 0,
    concurrency: 0,
    held: 0,
  });
});
