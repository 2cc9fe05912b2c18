import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { pool } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { clock, finish, installFakeClock, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch as scripted } from '../support/scripted-fetch.js';

const MINUTE = 60_000;
const paths = (count, name = 'items') => Array.from({ length: count }, (_, id) => `/${name}/${id}`);
const as = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const refusal = (seconds) => ({ status: 429, headers: { 'retry-after': `${seconds}` } });

/** Has the face of the two clients, and sends through a pool of two keys. */
function pooled({ fetch, ...options }) {
  const queue = http.createHttpQueue({ idempotent: true, ...options });
  return Object.assign(
    pool(queue, ['east', 'west'], (_context, url, init) => fetch(url, init)),
    { queue },
  );
}

describe('on generated traffic, healthy calls lose none, and their slowest in 100 takes at most a second more', () => {
  const load = fc.record({ every: fc.integer({ min: 20, max: 400 }), takes: fc.integer({ min: 5, max: 300 }) });
  const timing = { from: fc.integer({ min: 1000, max: 8000 }), every: fc.integer({ min: 100, max: 5000 }) };

  /** Plays 30 s of healthy calls, and at each of its times `trouble.send`. Gives the time of the slowest in 100. */
  async function slowestBeside(client, { every, takes }, trouble) {
    installFakeClock();
    const answer = (path, now, init) => trouble?.answer(path, now, init) ?? { takes };
    const { call } = scripted(answer, {}, client);
    const calls = [];
    for (let at = 0; at < 30_000; at += every)
      setTimeout(() => calls.push([at, track(call(`/items/${at}`, as('healthy')))]), at);
    for (let at = trouble?.from; at < 30_000; at += trouble.every)
      setTimeout(() => Promise.allSettled(trouble.send(call, at)), at);
    await clock.tickAsync(MINUTE);
    clock.uninstall();
    expect(calls.filter(([, { value }]) => !value?.ok)).toEqual([]);
    return calls.map(([began, { at }]) => at - began).sort((a, b) => a - b)[Math.floor(0.99 * (calls.length - 1))];
  }

  const holds = (client, troubles) =>
    fc.assert(
      fc.asyncProperty(load, troubles, async (healthy, trouble) => {
        // Where most new items fail, or many a second answer 503, it takes some seconds to tell that from a limit.
        fc.pre(trouble.every >= (trouble.together ?? 0) * Math.max(healthy.every, trouble.status === 503 ? 300 : 0));
        const alone = await slowestBeside(client, healthy, undefined);
        expect(await slowestBeside(client, healthy, trouble)).toBeLessThanOrEqual(alone + 1000);
      }),
      { numRuns: Number(process.env.LOADS ?? 15), seed: Number(process.env.SEED ?? 1), endOnFailure: true },
    );

  const badItems = fc
    .record({
      ...timing,
      status: fc.constantFrom(500, 502, 503, 504, 'reset'),
      together: fc.integer({ min: 1, max: 4 }),
      isSameItem: fc.boolean(),
    })
    .map((drawn) => ({
      ...drawn,
      send: (call, at) =>
        paths(drawn.together).map((_, n) => call(`/items/bad${drawn.isSameItem ? 0 : at + n}`, as('healthy'))),
      answer(path) {
        if (!path.includes('bad')) return undefined;
        if (drawn.status === 'reset') throw new TypeError('fetch failed', { cause: { code: 'ECONNRESET' } });
        return { status: drawn.status };
      },
    }));

  test.each([...bothClients(http), ['a pool', pooled]])('beside bad items, through %s', (_name, client) =>
    holds(client, badItems),
  );

  test('beside an account that is refused', () => {
    const answers = fc.constantFrom(refusal(5), refusal(1800), refusal(7200), {
      headers: { 'x-ratelimit-limit': '60', 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '1800' },
    });
    const refused = fc.record({ ...timing, answers }).map((drawn) => ({
      ...drawn,
      send: (call, at) => [call(`/items/${at}`, as('spent'))],
      answer: (_path, _now, init) =>
        /spent/.test(new Headers(init.headers).get('authorization')) ? drawn.answers : undefined,
    }));
    return holds(http.limitFetch, refused);
  });
});

describe('among many', () => {
  useFakeClock();

  test('an outage is held after 100,000 other keys', async () => {
    let isDown = false;
    const queue = http.createHttpQueue({ idempotent: true, watchRequests: false });
    const get = queue.wrap((_key, _id) => ({ status: isDown ? 502 : 200, headers: {} }), { key: (key) => key });
    for (let key = 0; key < 100_000; key += 1000) await Promise.all(paths(1000).map((_, n) => get(key + n, 0)));
    isDown = true;
    setTimeout(() => {
      isDown = false;
    }, 50_000);
    const replies = await finish(Promise.all(paths(50).map((id) => get('newcomer', id))));
    expect(replies.filter(({ status }) => status !== 200)).toEqual([]);
  });
});
