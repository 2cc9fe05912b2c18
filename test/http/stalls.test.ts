import { beforeEach, describe, expect, test } from 'vitest';
import { clock, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();
// These jobs take more timers than the clock runs by default.
beforeEach(() => {
  clock.loopLimit = 100_000;
});

const MINUTE = 60_000;
const REFUSALS = { silent: { status: 429 }, 'Retry-After': { status: 429, headers: { 'retry-after': '1' } } };
const times = (count, path) => Array.from({ length: count }, () => path);

describe.each([
  ['silent', undefined],
  ['silent', 3],
  ['Retry-After', undefined],
  ['Retry-After', 3],
])('a backlog ends at a server that stays closed: %s, retry %s', (says, retry) => {
  test.each([
    [0, 10 * MINUTE],
    [30, 100 * MINUTE],
  ])('after it has accepted %d calls', async (accepted, most) => {
    const answer = (path) => (path === '/late' ? REFUSALS[says] : {});
    const { all, timesOf } = scriptedFetch(answer, { retry });
    await all(times(accepted, '/early'));
    const began = clock.now;
    expect(await all(times(100, '/late'))).toEqual(times(100, 429));
    expect(clock.now - began).toBeLessThan(most);
    // It still spares the server.
    expect(timesOf('/late').filter((at) => at - began > 10_000 && at - began < 2 * MINUTE).length).toBeLessThan(20);
  });
});

test.each([
  [0, 40, 4 * MINUTE],
  [100, 150, 12 * MINUTE],
])('after %d calls, %d locked items in a row do not keep the rest out', async (before, locked, most) => {
  const { all, timesOf } = scriptedFetch((path) => (path === '/locked' ? REFUSALS['Retry-After'] : {}));
  const statuses = await all([...times(before, '/free'), ...times(locked, '/locked'), ...times(100, '/free')]);
  expect(statuses).toEqual([...times(before, 200), ...times(locked, 429), ...times(100, 200)]);
  expect(timesOf('/free').at(-1)).toBeLessThan(most);
});
