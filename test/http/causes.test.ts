import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { weightedWindow } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { playThrice } from '../support/random-servers.js';
import { playServer } from '../support/simulated-servers.js';

const FREE = { counts: 'none', says: 'nothing' };

async function expectMet(played, mostRefusals, leastPace) {
  const { lost, refusals, pace } = await played;
  expect(lost).toBe(0);
  expect(refusals).toBeLessThanOrEqual(mostRefusals);
  expect(pace).toBeGreaterThanOrEqual(leastPace);
}

describe.each(bothClients(http, false))('through %s', (_name, client) => {
  const learning = (fetch) => client({ fetch });

  describe('a refusal is put down to its cause', () => {
    test.each([
      [1, 400, 'nothing'],
      [3, [300, 3000], 'nothing'],
      [8, [1000, 9000], 'retry-after'],
      [30, [2000, 20_000], 'nothing'],
    ])('a cap of %d at once, with calls of %j ms, that says %s', (atOnce, work, says) =>
      expectMet(playServer(learning, { ...FREE, atOnce, says }, { work }), 10, 0.7),
    );

    test.each([0.01, 0.07, 0.2])('a chance of %d', (chance) =>
      expectMet(
        playServer(learning, { ...FREE, chance }, { calls: 1000, every: 80, work: 700 }),
        140 * chance + 1,
        0.85,
      ),
    );

    test.each(['nothing', 'retry-after'])('one locked item in 60, from a server that says %s', (says) =>
      expectMet(playServer(learning, { ...FREE, locked: 60, says }, { every: 80 }), 20, 0.6),
    );

    test.each([
      [8, { locked: 50 }, 50, 0.3],
      [8, { locked: 50 }, [50, 500], 0.55],
      [20, { locked: 50 }, [50, 500], 0.4],
    ])('a cap of %d beside %j keeps up no false rate, with calls of %j ms', (atOnce, traits, work, leastPace) =>
      expectMet(playThrice(learning, { ...FREE, atOnce, ...traits }, { calls: 1500, work }), 10, leastPace),
    );

    test.each([1, 2, 3])(
      'many locked items beside much chance do not pass for a closed server, seed %d',
      async (seed) => {
        const server = {
          counts: 'bucket',
          limit: 300,
          interval: 10_000,
          burst: 15,
          chance: 0.3,
          locked: 20,
          says: 'nothing',
        };
        const { lost, ms } = await playServer(learning, server, { seed });
        expect([lost, ms < 120_000]).toEqual([0, true]);
      },
    );

    test.each([1, 2, 3, 4])('the last retries do not wait behind those of locked items, seed %d', async (seed) => {
      const server = { ...FREE, chance: 0.15, locked: 30, atOnce: 40, says: 'retry-after' };
      const { lost, ms } = await playServer(learning, server, { calls: 3000, work: 10, seed });
      expect(lost).toBe(0);
      expect(ms).toBeLessThan(400_000);
    });

    test.each([1, 3])('a bucket of %d that refills within each wait that it states', (burst) => {
      const server = { counts: 'bucket', limit: 50, interval: 60_000, burst, says: 'retry-after' };
      return expectMet(playServer(learning, server), 15, 0.8);
    });

    test.each([
      [1, 'nothing'],
      [1, 'retry-after'],
      [3, 'nothing'],
      [3, 'retry-after'],
    ])('a cap of %d that says %s loses no call before the first slow answer', async (atOnce, says) => {
      const { lost, pace } = await playServer(learning, { ...FREE, atOnce, says }, { calls: 10, work: 200_000 });
      expect([lost, pace > 0.6]).toEqual([0, true]);
    });

    test.each([1, 2, 3])('a fast small bucket that states waits is not left to a cap, seed %d', (seed) => {
      const server = { counts: 'bucket', limit: 20, interval: 1000, burst: 3, says: 'retry-after' };
      return expectMet(playServer(learning, server, { seed }), 15, 0.2);
    });

    test('a sliding window that writes its headers as a bucket would', () =>
      expectMet(playServer(learning, { counts: 'log', limit: 50, interval: 30_000, says: 'openai' }), 10, 0.6));

    test('a window that counts refusals, so that its stated waits are too short', () => {
      const server = { counts: 'log', limit: 10, interval: 60_000, strict: true, says: 'retry-after' };
      return expectMet(playServer(learning, server, { calls: 300 }), 25, 0.4);
    });

    test('a run of locked items, while a quota holds the others back, costs them no window', () => {
      const server = { counts: 'aligned', limit: 60, interval: 60_000, locked: 20, says: 'remaining' };
      return expectMet(playServer(learning, server, { calls: 300 }), 80, 0.9);
    });

    test('a locked item is found out while the others are still running', async () => {
      const server = { ...FREE, locked: 100, says: 'retry-after' };
      const { lost, refusals } = await playServer(learning, server, { every: 500, work: 20_000 });
      expect([lost, refusals < 16]).toEqual([0, true]);
    });

    test('a locked item is found out although the others pass in the same ms', () => {
      const server = { ...FREE, locked: 50, says: 'retry-after' };
      return expectMet(playServer(learning, server, { every: 500 }), 20, 0.95);
    });

    test.each([1, 2, 3])('a cap on calls so fast that they overtake each other, seed %d', async (seed) => {
      const server = { ...FREE, atOnce: 2, says: 'retry-after' };
      const { lost, ms } = await playServer(learning, server, { calls: 400, work: 60, seed });
      expect([lost, ms < 32_000]).toEqual([0, true]);
    });

    test('chance right after a locked item teaches a lone caller no rate', async () => {
      const { lost, ms } = await playThrice(learning, { ...FREE, chance: 0.3, locked: 20 }, { callers: 1, work: 300 });
      // Each of the 30 locked items takes about 400 s to fail.
      expect([lost, ms < 30 * 450_000]).toEqual([0, true]);
    });

    test('a cap on fast calls is not hidden by chance and a rough link', () => {
      const job = { calls: 6000, work: 10, transit: [20, 150] };
      return expectMet(playThrice(learning, { ...FREE, atOnce: 6, chance: 0.15 }, job), 40, 0.1);
    });

    test('a little chance beside a given limit costs little pace', () => {
      const rate = { limit: 600, interval: 60_000 };
      const told = (fetch) => client({ fetch, limits: [weightedWindow(rate)] });
      const server = { ...rate, counts: 'log', chance: 0.05, says: 'nothing' };
      return expectMet(playThrice(told, server, { calls: 3000, work: [500, 3000] }), 7, 0.7);
    });

    test.each([1, 5, 19, 24])('a fast bucket on an uneven link settles, seed %d', (seed) => {
      const server = { counts: 'bucket', limit: 20, interval: 1000, burst: 11, says: 'nothing' };
      return expectMet(playServer(learning, server, { calls: 200, work: 1, transit: [0, 30], seed }), 20, 0.85);
    });

    test('a window that only silence opens', () =>
      expectMet(playServer(learning, { counts: 'elastic', limit: 20, interval: 1000, says: 'retry-after' }), 20, 0.35));
  });

  describe('a reported quota is used', () => {
    test.each([
      ['log', 'openai'],
      ['fixed', 'ietf'],
    ])('by calls that outlast its window: %s, %s', (counts, says) => {
      const server = { counts, limit: 8, interval: 1000, says };
      return expectMet(playServer(learning, server, { calls: 400, work: [2000, 9000] }), 1, 0.55);
    });

    test.each([
      ['fixed', 'delta', 0.6],
      ['aligned', 'epoch', 0.6],
      ['weighted', 'ietf', 0.6],
      ['log', 'remaining', 0.35],
    ])('by a stream of calls whose readings all come too late: %s, %s', (counts, says, least) =>
      expectMet(
        playServer(learning, { counts, limit: 40, interval: 1000, says }, { calls: 1200, work: 3000 }),
        0,
        least,
      ),
    );

    test('if it names no reset, with no guess at its rate', () =>
      expectMet(playServer(learning, { counts: 'bucket', limit: 60, interval: 60_000, says: 'remaining' }), 0, 0.95));

    test('if it names no reset, and refuses before its first answer', () => {
      const server = { counts: 'bucket', limit: 2, interval: 1000, burst: 1, says: 'remaining' };
      return expectMet(playServer(learning, server, { calls: 100, work: 4000 }), 2, 0.35);
    });
  });

  describe('a long run settles', () => {
    test.each(['fixed', 'log', 'bucket'])('under a silent %s server', (counts) =>
      expectMet(
        playServer(learning, { counts, limit: 80, interval: 20_000, says: 'nothing' }, { calls: 6000 }),
        3,
        0.85,
      ),
    );

    test('where a refusal brings a ban', () => {
      const server = { counts: 'fixed', limit: 80, interval: 10_000, ban: 45_000, says: 'retry-after' };
      return expectMet(playServer(learning, server, { calls: 3000 }), 2, 0.3);
    });
  });

  describe("maxTransit: 'auto'", () => {
    const rate = { limit: 4, interval: 1000 };
    const play = (maxTransit, transit = [10, 40]) =>
      playServer(
        (fetch) => client({ fetch, limits: [weightedWindow(rate)], maxTransit }),
        { ...rate, counts: 'log', says: 'nothing' },
        { work: [400, 1200], transit },
      );

    test('uses a given limit although calls are slow', () => expectMet(play(undefined), 0, 0.85));

    test('widens on a rough link', () => expectMet(play('auto', [20, 400]), 2, 0.55));

    test('gives way to a duration', async () => {
      const { pace, refusals } = await play('1s');
      expect([refusals, pace < 0.65]).toEqual([0, true]);
    });
  });
});
