// The figures under "How long a call can wait" in docs/http.md.
import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { bothClients } from '../support/both-clients.js';
import { clock, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];
const status = (status, headers) => () => ({ status, headers });
const emptyQuota = { 'x-ratelimit-limit': '10', 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '60' };
function noConnection() {
  throw new TypeError('fetch failed', { cause: { code: 'ECONNREFUSED' } });
}

describe.each(bothClients(http))('through %s', (_name, client) => {
  /** A queue whose server gives `trouble` for every item named "bad". */
  async function start(trouble, hasWorked, options = {}) {
    const made = scriptedFetch((path) => (path.includes('bad') ? trouble() : {}), options, client);
    if (hasWorked) await made.all(Array.from({ length: 20 }, (_, id) => `/items/${id}`));
    return made;
  }

  async function timeOf(count, ...server) {
    const { call } = await start(...server);
    const began = performance.now();
    const calls = Array.from({ length: count }, (_, id) => track(call(`/items/bad-${id}`)));
    await clock.tickAsync(10 * HOUR);
    return Math.max(...calls.map(({ at }) => at)) - began;
  }

  describe.each([
    ['was never reached', noConnection, false, 2 * SECOND, 3 * SECOND, { outage: { wait: 0 } }],
    ['answers 502', status(502), true, 2 * SECOND, 2 * MINUTE, { outage: { wait: '10s' } }],
    ['breaks connections', noConnection, true, 2 * SECOND, 2 * MINUTE, { outage: { wait: '10s' } }],
    ['answers 503', status(503), true, 2 * MINUTE, HOUR, { outage: { wait: '10s' } }],
    ['has only ever refused', status(429), false, 43 * SECOND, 5 * MINUTE, { maxWait: '10s' }],
    ['now refuses', status(429), true, 7 * MINUTE, 70 * MINUTE, { maxRetryAfter: '10s' }],
    [
      'keeps asking for 30 s',
      status(429, { 'retry-after': '30' }),
      true,
      7 * MINUTE,
      4.5 * HOUR,
      { maxRetryAfter: '10s' },
    ],
    ['keeps its quota empty', status(429, emptyQuota), true, HOUR, 8 * HOUR, { maxRetryAfter: '10s' }],
  ])('a server that %s', (_kind, trouble, hasWorked, forOne, forHundred, shorter) => {
    test.each([
      [1, forOne],
      [100, forHundred],
    ])('ends %i calls in about the time that the manual gives', async (count, time) => {
      const share = (await timeOf(count, trouble, hasWorked)) / time;
      expect(share).toBeGreaterThan(0.3);
      expect(share).toBeLessThan(1.05);
    });

    test(`ends them sooner with ${JSON.stringify(shorter)}`, async () => {
      expect(await timeOf(100, trouble, hasWorked, shorter)).toBeLessThan(forHundred / 2);
    });

    test('ends them within a deadline', async () => {
      expect(await timeOf(100, trouble, hasWorked, { deadline: '1s' })).toBeLessThanOrEqual(SECOND);
    });
  });

  test.each([
    [{}, SECOND, 2 * MINUTE],
    [{ 'retry-after': '30' }, SECOND, 8 * MINUTE],
  ])('a locked item with %o, beside a good call every %i ms, ends within %i ms', async (headers, every, time) => {
    const { call } = await start(status(429, headers), true);
    const [locked, until] = [track(call('/items/bad')), performance.now() + time];
    for (let id = 100; performance.now() < until; id++) {
      call(`/items/${id}`);
      await clock.tickAsync(every);
    }
    expect(locked.value.status).toBe(429);
  });
});
