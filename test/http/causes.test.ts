import { describe, expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { weightedWindow } from '../../src/index.js';
import { playServer } from '../support/simulated-servers.js';

const learning = (fetch) => limitFetch({ fetch });
const FREE = { counts: 'none', says: 'nothing' };

async function expectMet(played, mostRefusals, leastPace) {
  const { lost, refusals, pace } = await played;
  expect(lost).toBe(0);
  expect(refusals).toBeLessThanOrEqual(mostRefusals);
  expect(pace).toBeGreaterThanOrEqual(leastPace);
}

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
    expectMet(playServer(learning, { ...FREE, chance }, { calls: 1000, every: 80, work: 700 }), 140 * chance + 1, 0.85),
  );

  test.each(['nothing', 'retry-after'])('one locked item in 60, from a server that says %s', (says) =>
    expectMet(playServer(learning, { ...FREE, locked: 60, says }, { every: 80 }), 20, 0.6),
  );

  test('a window that only silence opens', () =>
    expectMet(playServer(learning, { counts: 'elastic', limit: 20, interval: 1000, says: 'retry-after' }), 20, 0.35));
});

describe('a long run settles', () => {
  test.each(['fixed', 'log', 'bucket'])('under a silent %s server', (counts) =>
    expectMet(playServer(learning, { counts, limit: 80, interval: 20_000, says: 'nothing' }, { calls: 6000 }), 3, 0.85),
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
      (fetch) => limitFetch({ fetch, limits: [weightedWindow(rate)], maxTransit }),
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
