import { describe, expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/shared/index.js';
import { mapStorage } from '../storage/support.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const ORIGIN = 'http://127.0.0.1';

/** A limited fetch on a scripted server. `answer(path, n)` gives `{ status, headers, body }`. */
function against(answer, options = {}) {
  const sent = [];
  const fetch = limitFetch({
    ...options,
    async fetch(input) {
      const path = new URL(input.url ?? input).pathname;
      const { body = null, ...rest } = (await answer(path, sent.push(performance.now()) - 1)) ?? {};
      await sleep(10);
      return new Response(body, rest);
    },
  });
  const many = (count) => Promise.all(Array.from({ length: count }, () => fetch(ORIGIN)));
  return { fetch, sent, many, queue: fetch.queue };
}

function windowOf(limit, reports) {
  let [end, used] = [-1, 0];
  return () => {
    const now = performance.now();
    if (now >= end) [end, used] = [now + 10_000, 0];
    const ratelimit = `"all";r=${Math.max(0, limit - ++used)};t=${Math.ceil((end - now) / 1000)}`;
    const headers = reports ? { ratelimit, 'ratelimit-policy': `"all";q=${limit}` } : {};
    return { status: used > limit ? 429 : 200, headers };
  };
}

describe('inspect shows', () => {
  async function midway(server, ms) {
    const { many, queue } = against(server);
    const all = many(200);
    await clock.tickAsync(ms);
    const snapshots = [queue.inspect(), queue.inspect({ key: ORIGIN })];
    await finish(all);
    return { snapshots };
  }

  test('a reported quota', async () => {
    const { snapshots } = await midway(windowOf(20, true), 4000);
    const quota = { kind: 'learned', learned: 'quota', name: 'all', limit: 20, remaining: 0 };
    for (const { limits, blockedBy } of snapshots) expect([limits, blockedBy.limit]).toMatchObject([[quota], quota]);
  });

  test('a rate, and an ETA that follows from it', async () => {
    const { snapshots } = await midway(windowOf(20, false), 45_000);
    const [{ limits, blockedBy, etaMs, size }] = snapshots;
    expect([limits, blockedBy.limit]).toMatchObject([[{ learned: 'rate', interval: 1000 }], { learned: 'rate' }]);
    expect(limits[0].limit).toBeCloseTo(2, 0);
    expect(etaMs / (500 * size)).toBeCloseTo(1, 0);
  });

  test('a cap', async () => {
    let running = 0;
    const { snapshots } = await midway(async () => {
      if (running === 3) return { status: 429 };
      running++;
      await sleep(2000);
      running--;
    }, 30_500);
    expect(snapshots[0].limits).toContainEqual({ kind: 'learned', learned: 'cap', unit: 'calls', limit: 3 });
    expect(snapshots[0].blockedBy.limit.learned).toBe('cap');
  });
});

describe('learn: false', () => {
  test('sends at once, and follows no quota', async () => {
    const headers = { ratelimit: '"all";r=0;t=60' };
    const { many, sent, queue } = against(() => ({ headers }), { learn: false });
    await finish(many(3).then(() => many(1)));
    expect([sent, queue.inspect().limits]).toEqual([[0, 0, 0, 10], []]);
  });

  test('keeps stated waits and retries', async () => {
    const refusal = { status: 429, headers: { 'retry-after': '3' } };
    const { many, sent } = against((_path, n) => (n === 0 ? refusal : {}), { learn: false });
    await finish(Promise.all([many(1), sleep(100).then(() => many(1))]));
    expect(sent).toEqual([0, 3010, 3010]);
  });
});

const refusalWith = (body, rest = {}) => ({ status: 429, body: JSON.stringify(body), ...rest });

test.each([
  ['a request that is too large', refusalWith({ error: { message: 'Request too large for m on tokens per min' } })],
  ["Gemini's quota for the day", refusalWith({ details: [{ quotaId: 'RequestsPerDayPerModel', retryDelay: '1s' }] })],
  ["Google's quota for the day", refusalWith({ errors: [{ reason: 'dailyLimitExceeded' }] }, { status: 403 })],
  [
    "X's quota for the day",
    { status: 429, headers: { 'x-app-limit-24hour-remaining': '0', 'x-app-limit-24hour-reset': '40000' } },
  ],
])('%s is answered at once, and holds up no other call', async (_name, refusal) => {
  const { fetch, sent } = against((path) => (path === '/refused' ? refusal : {}));
  const refused = track(fetch(`${ORIGIN}/refused`));
  const other = track(sleep(20).then(() => fetch(`${ORIGIN}/other`)));
  await clock.runAllAsync();
  expect([refused.value.status, refused.at, other.at, sent.length]).toEqual([refusal.status, 10, 30, 2]);
});

test.each([
  ["Gmail's time", 7000, () => refusalWith({ message: `Retry after ${new Date(Date.now() + 7010).toISOString()}` })],
  ["Groq's minutes", 72_000, () => refusalWith({ error: { message: 'Please try again in 1m12s.' } })],
  ["a named throttler's header", 4000, () => ({ status: 429, headers: { 'retry-after-long': '4' } })],
  [
    'an epoch in Retry-After',
    8990,
    () => ({ status: 429, headers: { 'retry-after': `${Math.floor(Date.now() / 1000) + 9}` } }),
  ],
  ["Linear's 400", 1000, () => refusalWith({ errors: [{ extensions: { code: 'RATELIMITED' } }] }, { status: 400 })],
])('%s is waited out', async (_name, wait, refusal) => {
  clock.setSystemTime(Date.UTC(2026, 0, 1));
  const { fetch, sent } = against((_path, n) => (n === 0 ? refusal() : {}));
  const { status } = await finish(fetch(`${ORIGIN}/graphql`, { method: 'POST' }));
  expect([status, sent]).toEqual([200, [0, wait + 10]]);
});

test.each([false, true])(
  "reset() lifts every origin's hold, and leaves what keys have spent (shared: %s)",
  async (isShared) => {
    let status = 429;
    const fetch = limitFetch({
      retry: 0,
      maxWait: 100,
      perKey: () => [slidingWindow({ limit: 5, interval: '1d' })],
      shared: isShared ? sharedLimits({ storage: mapStorage(), name: 'api' }) : undefined,
      fetch: async () => new Response(null, { status, headers: { 'retry-after': '600' } }),
    });
    const origins = ['http://127.0.0.1:1', 'http://127.0.0.1:2'];
    const statuses = async () =>
      (await finish(Promise.all(origins.map((origin) => fetch(origin))))).map((response) => response.status);
    expect(await statuses()).toEqual([429, 429]);
    status = 200;
    await finish(fetch.queue.reset());
    expect(await statuses()).toEqual([200, 200]);
    expect((await finish(fetch.queue.usage({ key: origins[0] })))[0].remaining).toBe(3);
  },
);
