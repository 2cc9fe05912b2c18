import { beforeEach, describe, expect, test } from 'vitest';
import { clock, finish, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';
import { seeded } from '../support/simulated-servers.js';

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

describe.each(Object.keys(REFUSALS))('a locked item that says %s teaches no rate', (says) => {
  const answer = (path) => (path === '/locked' ? REFUSALS[says] : {});

  test.each([1, 3])('when it keeps all of %d callers waiting', async (callers) => {
    const { all } = scriptedFetch(answer);
    for (let round = 0; round < 4; round++) {
      const began = clock.now;
      for (let call = 0; call < 30; call++) await all(times(callers, '/free'));
      expect(clock.now - began).toBeLessThan(2500);
      expect(await all(times(callers, '/locked'))).toEqual(times(callers, 429));
    }
  });

  test('and a request that comes while it is being retried goes at once', async () => {
    const { all, call, timesOf } = scriptedFetch(answer);
    await all(times(20, '/free'));
    call('/locked');
    await clock.tickAsync(100_000);
    const began = clock.now;
    await all(['/other']);
    expect(timesOf('/other')[0] - began).toBeLessThanOrEqual(1000);
  });
});

test('requests that are seldom accepted among many locked ones do not wait longer and longer', async () => {
  const { call, timesOf } = scriptedFetch((path) => (path === '/locked' ? REFUSALS['Retry-After'] : {}));
  for (let index = 0; index < 8 * 60; index++) {
    call(index % 60 === 0 ? '/free' : '/locked');
    await clock.tickAsync(10_000);
  }
  await clock.tickAsync(20 * MINUTE);
  expect(timesOf('/free')).toHaveLength(8);
});

test.each([
  ['silent', 6 * MINUTE],
  ['Retry-After', 5 * MINUTE],
])('a locked item that says %s and outlasts its job is given up', async (says, most) => {
  const { call } = scriptedFetch((path) => (path === '/locked' ? REFUSALS[says] : {}));
  let locked;
  for (let index = 0; index < 300; index++) {
    if (index === 280) locked = call('/locked');
    call('/free');
    await clock.tickAsync(says === 'silent' ? 20 : 150);
  }
  const ended = clock.now;
  expect((await finish(locked)).status).toBe(429);
  expect(clock.now - ended).toBeGreaterThan(2 * MINUTE);
  expect(clock.now - ended).toBeLessThan(most);
});

test.each([
  [7, 3000],
  [8, 4500],
])('a request is not given up for %d refusals from a time when many were refused', async (refusals, calmsAt) => {
  let [count, left] = [0, refusals];
  const isRefused = (path, now) => (path === '/unlucky' ? left-- > 0 : now < calmsAt && count++ % 4 === 1);
  const { call } = scriptedFetch((path, now) => (isRefused(path, now) ? REFUSALS.silent : {}));
  let unlucky;
  for (let index = 0; index < 1000; index++) {
    if (index === 100) unlucky = call('/unlucky');
    call('/free');
    await clock.tickAsync(8);
  }
  expect((await finish(unlucky)).status).toBe(200);
});

test('a backlog ends at a quota that stays empty whatever it says', async () => {
  const quota = (remaining) => ({ ratelimit: `"all";r=${remaining};t=${remaining > 0 ? 10 : 1}` });
  const empty = { status: 429, headers: { ...quota(0), 'retry-after': '1' } };
  const { all, refusals } = scriptedFetch((_path, now) => (now < 5 ? { headers: quota(50) } : empty));
  expect(await all(times(101, '/'))).toEqual([200, ...times(100, 429)]);
  expect(clock.now).toBeGreaterThan(60 * MINUTE);
  expect(clock.now).toBeLessThan(70 * MINUTE);
  expect(refusals()).toBeLessThan(700);
});

test.each([1, 3])('a caller with %d retries does not run through its job while a window is full', async (retry) => {
  const { all, log } = scriptedFetch((_path, now) => (now > 500 && now < 10 * MINUTE ? REFUSALS.silent : {}), {
    retry,
  });
  const statuses = [];
  for (let call = 0; call < 200; call++) statuses.push(...(await all(['/'])));
  expect(statuses.filter((status) => status !== 200).length).toBeLessThan(30 / retry);
  expect(log.at(-1).at).toBeLessThan(15 * MINUTE);
});

test.each(['silent', 'Retry-After'])(
  'of two callers at a strict spacing that says %s, neither is starved',
  async (says) => {
    let freeAt = 0;
    const { call } = scriptedFetch((path, now) => {
      if (path === '/locked') return REFUSALS[says];
      if (now < freeAt)
        return says === 'silent'
          ? REFUSALS.silent
          : { status: 429, headers: { 'retry-after': `${Math.ceil((freeAt - now) / 1000)}` } };
      freeAt = now + 20_000;
      return { takes: 300 };
    });
    const statuses = [];
    let next = 0;
    const caller = async () => {
      while (next < 1000) {
        if (next++ % 30 === 7) await call('/locked');
        statuses.push((await call('/free')).status);
      }
    };
    await finish(Promise.all([caller(), caller()]));
    expect(statuses.filter((status) => status !== 200)).toEqual([]);
  },
);

test.each([1, 2, 3])('a few callers at a cap are not taken for locked items, seed %d', async (seed) => {
  const random = seeded(seed);
  let ends = [];
  const { call, refusals } = scriptedFetch((_path, now) => {
    ends = ends.filter((end) => end > now);
    if (ends.length >= 2) return REFUSALS['Retry-After'];
    const takes = Math.round(500 + 2500 * random());
    ends.push(now + takes);
    return { takes };
  });
  const caller = async () => {
    for (let count = 0; count < 50; count++) expect((await call()).status).toBe(200);
  };
  await finish(Promise.all(times(4).map(caller)));
  expect(refusals()).toBeLessThan(40);
});
