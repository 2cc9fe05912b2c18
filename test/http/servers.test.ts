import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { weightedWindow, wrap } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { playThrice } from '../support/random-servers.js';
import { playServer } from '../support/simulated-servers.js';

const RATES = [
  { limit: 15, interval: 1000 },
  { limit: 40, interval: 30_000 },
];
const KINDS = ['fixed', 'aligned', 'log', 'weighted', 'bucket'];

async function expectMet(played, mostRefusals, leastPace) {
  const { lost, refusals, pace } = await played;
  expect(lost).toBe(0);
  expect(refusals).toBeLessThanOrEqual(mostRefusals);
  expect(pace).toBeGreaterThanOrEqual(leastPace);
}

describe.each(bothClients(http, false))('through %s', (_name, client) => {
  const learning = (fetch) => client({ fetch });

  describe.each(RATES)('$limit in $interval ms', (rate) => {
    describe.each(KINDS)('a %s server', (counts) => {
      test.each([
        ['nothing', 15, 0.7],
        ['retry-after', 15, 0.7],
        ['epoch', 3, 0.75],
        ['ietf', 3, 0.75],
        ['openai', 3, 0.75],
      ])('that says %s is learned', (says, mostRefusals, leastPace) =>
        expectMet(playServer(learning, { ...rate, counts, says }), mostRefusals, leastPace),
      );
    });
  });

  test.each(['ietf', 'epoch', 'delta'])("a window like express-rate-limit's that says %s refuses nothing", (says) =>
    expectMet(playServer(learning, { counts: 'fixed', says, limit: 20, interval: 1000 }), 0, 0.8),
  );

  test.each([
    ['fixed', 'ietf'],
    ['aligned', 'epoch'],
    ['bucket', 'openai'],
    ['fixed', 'retry-after'],
  ])('four clients share a %s server that says %s', (counts, says) =>
    expectMet(playServer(learning, { counts, says, limit: 50, interval: 30_000 }, { clients: 4 }), 15, 0.75),
  );

  test.each(['nothing', 'retry-after'])('slow calls do not slow the pace of a server that says %s', (says) =>
    expectMet(playServer(learning, { counts: 'log', says, limit: 15, interval: 1000 }, { work: 900 }), 15, 0.7),
  );

  test.each(['fixed', 'aligned', 'log', 'weighted'])(
    'a %s window that writes as if it refilled is seen through',
    (counts) =>
      expectMet(playServer(learning, { counts, says: 'openai', limit: 10, interval: 1000 }, { work: 300 }), 4, 0.65),
  );

  describe.each(['delta', 'epoch', 'ietf', 'remaining'])('a small, fast bucket that says %s', (says) => {
    const bucket = { counts: 'bucket', says, limit: 50, interval: 1000, burst: 4 };

    test.each([50, 400, [[200, 2000]]])('is used although its resets are whole seconds, with calls of %j ms', (work) =>
      expectMet(playServer(learning, bucket, { work, calls: 1500 }), 1, 0.6),
    );

    test('is followed when its limit falls', () =>
      expectMet(
        playServer(learning, { ...bucket, later: { at: 10_000, limit: 12 } }, { work: 400, calls: 1500 }),
        1,
        0.6,
      ));

    test('bans at most twice', async () => {
      const { lost, ms } = await playServer(learning, { ...bucket, ban: 60_000 }, { work: 400, calls: 1500 });
      expect([lost, ms < 3 * 60_000]).toEqual([0, true]);
    });
  });

  test('a small, fast bucket that states its rate as its limit is used', () => {
    const server = { counts: 'bucket', says: 'ietf', limit: 80, interval: 1000, burst: 8, stated: 80 };
    return expectMet(playThrice(learning, server, { work: [50, 500], calls: 1500 }), 1, 0.65);
  });

  test.each(['openai', 'delta'])(
    'a window that says %s, and a limit below what remains, is not taken for a bucket',
    (says) => {
      const server = { counts: 'aligned', says, limit: 2, interval: 1000, later: { at: 3000, limit: 8 } };
      return expectMet(playServer(learning, server, { calls: 300 }), 3, 0.8);
    },
  );

  test('a small, fast bucket is not held to what fits between two waits of a second', async () => {
    const server = { counts: 'bucket', says: 'retry-after', limit: 40, interval: 1000, burst: 4 };
    const { lost, refusals, ms } = await playThrice(learning, server, { work: 5 });
    expect([lost, refusals < 6, ms < 36_000]).toEqual([0, true, true]);
  });

  test('an exact wait is not taken for a rounded one', async () => {
    const server = { counts: 'bucket', says: 'retry-after-ms', limit: 10, interval: 1000 };
    const { lost, refusals, pace } = await playThrice(learning, server, { calls: 300 });
    expect([lost, refusals < 10, pace > 0.9]).toEqual([0, true, true]);
  });

  test.each([
    [5, 2],
    [20, 4],
    [40, 4],
  ])('a bucket of %d a second and %d at once that works out its waits is not taken for a cap', async (limit, burst) => {
    const server = { counts: 'bucket', says: 'retry-after-ms', limit, interval: 1000, burst };
    for (let seed = 1; seed <= 6; seed++)
      await expectMet(playServer(learning, server, { calls: 200, work: 20, transit: [0, 40], seed }), 15, 0.6);
  });

  test.each([
    [{ chance: 0.02 }, 5000],
    [{ chance: 0.1 }, 8000],
    [{ atOnce: 4 }, 14_000],
  ])('waits that are drawn at random teach no lasting rate: %o', async (cause, mostMs) => {
    const server = { counts: 'none', says: 'retry-after-ms', turnsAwayFor: [20, 400], ...cause };
    const { lost, ms } = await playThrice(learning, server, { calls: 400 });
    expect(lost).toBe(0);
    expect(ms).toBeLessThan(mostMs);
  });

  test('the few calls that a weighted window takes after a full one are not taken for its rate', async () => {
    const server = { counts: 'weighted', says: 'retry-after', limit: 50, interval: 5000 };
    for (let seed = 1; seed <= 6; seed++) await expectMet(playServer(learning, server, { calls: 300, seed }), 10, 0.5);
  });

  test('four clients that have emptied a slow bucket do not give up pacing', async () => {
    const server = { counts: 'bucket', says: 'retry-after', limit: 60, interval: 60_000 };
    const { lost, refusals } = await playThrice(learning, server, { clients: 4 });
    expect([lost, refusals < 120]).toEqual([0, true]);
  });

  test("a bucket's first burst is not taken for its rate", () =>
    expectMet(playServer(learning, { counts: 'bucket', says: 'retry-after', limit: 180, interval: 60_000 }), 12, 0.9));

  test('one quota over many paths is not taken for many', () => {
    const server = { counts: 'fixed', says: 'ietf', limit: 30, interval: 10_000 };
    return expectMet(playServer(learning, server, { path: (n) => `/users/${n % 70}/${n % 3}` }), 0, 0.9);
  });

  test.each([
    [50, 2000],
    [20_000, 20_000],
  ])('a server with no limit gets 600 calls of %d ms within %d ms', async (work, most) => {
    const { lost, ms } = await playServer(learning, { counts: 'none', says: 'nothing' }, { work });
    expect([lost, ms <= most]).toEqual([0, true]);
  });

  describe.each([1, 2, 3, 4, 5])('200 calls with 0-40 ms of jitter, seed %d', (seed) => {
    const job = { calls: 200, work: 1, transit: [0, 40], seed };
    const [rate, nginx] = [
      { limit: 20, interval: 1000 },
      { says: 'nothing', status: 503 },
    ];

    test("settle under a limit like nginx's", async () => {
      const answers = [];
      const noting = (fetch) =>
        learning(async (url) => {
          const response = await fetch(url);
          answers.push({ ok: response.ok, at: performance.now() });
          return response;
        });
      const { lost, ms } = await playServer(noting, { ...rate, ...nginx, counts: 'bucket', burst: 11 }, job);
      const secondHalf = answers.filter(({ at }) => at > ms / 2);
      expect(lost).toBe(0);
      expect(secondHalf.filter(({ ok }) => !ok).length / secondHalf.length).toBeLessThan(0.1);
    });

    test("find a cap like nginx's", () =>
      expectMet(playServer(learning, { ...nginx, counts: 'none', atOnce: 5 }, { ...job, work: 200 }), 30, 0.5));

    test("pass a window like HAProxy's", () =>
      expectMet(playServer(learning, { ...rate, counts: 'weighted', strict: true, says: 'nothing' }, job), 50, 0.4));
  });
});

describe.each(RATES)('$limit in $interval ms', (rate) => {
  test.each(KINDS)('weightedWindow is never refused by a %s server', (counts) => {
    const told = (fetch) => wrap(fetch, { limits: [weightedWindow(rate)], maxTransit: '1s' });
    return expectMet(playServer(told, { ...rate, counts, says: 'nothing' }), 0, 0.8);
  });
});
