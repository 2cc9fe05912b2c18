import { expect, onTestFinished, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { installTimers } from '../support/fakes.js';
import { playServer } from '../support/simulated-servers.js';

const learning = (fetch) => limitFetch({ fetch });
const MINUTE = 60_000;
const DAY = 1440 * MINUTE;

test.each(['fixed', 'log', 'bucket'])(
  'one call a minute, to a %s server whose answers outlast its refusals',
  async (counts) => {
    const server = { counts, limit: 1, interval: MINUTE, says: 'retry-after' };
    const { lost, refusals, pace } = await playServer(learning, server, { calls: 60, work: 300 });
    expect(lost).toBe(0);
    expect(refusals).toBeLessThan(20);
    expect(pace).toBeGreaterThan(0.75);
  },
);

test.each([
  ['delta', 1],
  ['epoch', 2],
  ['remaining', 1],
  ['openai', 2],
])('a slow probe is not followed by more than a quota allows: %s, %d a minute', async (says, limit) => {
  const server = { counts: 'log', limit, interval: MINUTE, says };
  const { lost, refusals, pace } = await playServer(learning, server, { calls: 100, work: [200, 5000] });
  expect(lost).toBe(0);
  expect(refusals).toBeLessThan(5);
  expect(pace).toBeGreaterThan(0.85);
});

test.each([
  ['fixed', 'delta', 1, 1000, 3000],
  ['log', 'ietf', 1, 5000, [5000, 30_000]],
  ['fixed', 'openai', 5, 10_000, 3000],
  ['log', 'epoch', 2, 10_000, [1000, 10_000]],
  ['bucket', 'remaining', 10, MINUTE, [5000, 30_000]],
])('slow calls do not overrun a small quota: %s, %s, %d in %d ms', async (counts, says, limit, interval, work) => {
  const { lost, refusals, pace } = await playServer(learning, { counts, says, limit, interval }, { calls: 200, work });
  expect(lost).toBe(0);
  expect(refusals).toBeLessThan(6);
  expect(pace).toBeGreaterThan(0.5);
});

test('a probe that is never answered holds up a daily quota for a minute at most', async () => {
  const clock = installTimers();
  onTestFinished(() => clock.uninstall());
  const sent = [];
  const fetch = async () => {
    if (sent.push(clock.now) === 4) await new Promise(() => {});
    const remaining = 2 - ((sent.length - 1) % 3);
    const reset = (DAY - (clock.now % DAY)) / 1000;
    const headers = { 'x-ratelimit-limit': '3', 'x-ratelimit-remaining': remaining, 'x-ratelimit-reset': reset };
    return new Response(null, { headers });
  };
  const limited = limitFetch({ fetch, maxRetryAfter: '2d' });
  for (let call = 0; call < 5; call++) limited('http://127.0.0.1/items');
  await clock.tickAsync(2 * DAY);
  expect(sent).toEqual([0, 0, 0, DAY, DAY + MINUTE]);
});

test.each([
  [2, 10_000, [1000, 10_000]],
  [3, MINUTE, 50],
  [5, MINUTE, [50, 500]],
])(
  'a reported quota of %d in %d ms that counts refusals is left alone until it opens',
  async (limit, interval, work) => {
    const server = { counts: 'log', limit, interval, strict: true, says: 'delta' };
    const also = { counts: 'fixed', limit: 4 * limit, interval: 10 * interval };
    for (const each of [server, { ...server, also }]) {
      const { lost, pace } = await playServer(learning, each, { calls: 100, work });
      expect(lost).toBe(0);
      expect(pace).toBeGreaterThan(0.1);
    }
  },
);

test('a quota that counts refusals and names no wait is left alone until it opens', async () => {
  const server = { counts: 'log', limit: 15, interval: 30_000, strict: true, says: 'openai' };
  const job = { calls: 400, work: [2000, 30_000], transit: [20, 400], seed: 8962 };
  const { lost, refusals, pace } = await playServer(learning, server, job);
  expect(lost).toBe(0);
  expect(refusals).toBeLessThan(60);
  expect(pace).toBeGreaterThan(0.3);
});

test.each([2, 17, 30])('a slow limit beside much chance stays paced and loses no call, seed %d', async (seed) => {
  for (const counts of ['weighted', 'bucket']) {
    const later = { at: 2 * MINUTE, limit: 2 };
    const server = { counts, limit: 5, interval: MINUTE, later, chance: 0.3, says: 'nothing' };
    const { lost, refusals, pace } = await playServer(learning, server, { calls: 300, work: [50, 500], seed });
    expect(lost).toBe(0);
    expect(refusals).toBeLessThan(150);
    expect(pace).toBeGreaterThan(0.7);
  }
});
