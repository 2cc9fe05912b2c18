import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { UnavailableError } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { clock, eventLog, finish, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch as scripted } from '../support/scripted-fetch.js';

const MINUTE = 60_000;
const paths = (count, name = 'items') => Array.from({ length: count }, (_, id) => `/${name}/${id}`);
const as = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const refusal = (seconds) => ({ status: 429, headers: { 'retry-after': `${seconds}` } });

describe.each(bothClients(http))('through %s', (_name, client) => {
  useFakeClock();
  const scriptedFetch = (answer, options = {}) => scripted(answer, options, client);

  /** A server that has answered once, and gives `failure` from 100 ms on until `until`. */
  async function breaking(failure, until, options = {}) {
    const made = scriptedFetch((_path, now) => (now < 100 || now >= until ? {} : failure), options);
    made.call('/items/0');
    await clock.tickAsync(100);
    return made;
  }

  test.each([
    ['whatever its priority', { status: 502 }, { concurrency: 1 }],
    ['with inOrder', { status: 502 }, { retry: { inOrder: true } }],
    ['with slow failures', { status: 504, takes: 9000 }, { concurrency: 2 }],
  ])('no repeatable call of a backlog is lost to 55 s of outage, %s', async (_name, failure, options) => {
    const { call } = await breaking(failure, 55_000, options);
    const calls = paths(40).map((path, index) => call(path, { priority: index % 20 === 0 ? 'high' : 'auto' }));
    expect((await finish(Promise.all(calls))).filter(({ ok }) => !ok)).toEqual([]);
  });

  test('a breaker stays shut for many calls to one bad item', async () => {
    const outage = { wait: 0, after: 'reject' };
    const { call, all } = scriptedFetch((path) => (path === '/items/99' ? { status: 502 } : {}), { outage });
    await all(['/items/0']);
    expect(await all(Array(12).fill('/items/99'))).toEqual(Array(12).fill(502));
    expect((await finish(call('/items/1'))).status).toBe(200);
  });

  test('a server that fails nine calls in ten is not down, and gets at most four requests for a call', async () => {
    let count = 0;
    clock.loopLimit = 100_000;
    const { all, log } = scriptedFetch(() => (count++ % 10 === 0 ? {} : { status: 502 }), { concurrency: 10 });
    await all(paths(1000));
    expect(log.length).toBeLessThanOrEqual(4000);
  });

  test('a path that is answered from a cache does not end the outage of the others', async () => {
    const answer = (path, now) => (path.startsWith('/cached') || now < 100 || now > 50_000 ? {} : { status: 502 });
    const { call, all, refusals } = scriptedFetch(answer, { concurrency: 5 });
    call('/items/0');
    await clock.tickAsync(100);
    for (let at = 0; at < 50_000; at += 500) setTimeout(() => call(`/cached/${at}`), at);
    expect(await all(paths(200))).toEqual(Array(200).fill(200));
    expect(refusals()).toBeLessThan(40);
  });

  test('a server that hangs is found out under a deadline', async () => {
    const { call, queue, log } = await breaking({ takes: 10 * MINUTE }, Infinity, { deadline: '2s', learn: false });
    const events = eventLog(queue, 'down');
    for (const path of paths(300)) await clock.tickAsync(100, track(call(path)));
    expect([events.length, log.length < 80]).toEqual([1, true]);
    await clock.tickAsync(2000);
  });

  test('after an outage the backlog comes back gradually', async () => {
    clock.loopLimit = 100_000;
    const answer = (_path, now) => (now >= 100 && now < 20_000 ? { status: 502 } : { takes: 100 });
    const { call, all, log } = scriptedFetch(answer, { learn: false });
    call('/items/0');
    await clock.tickAsync(100);
    for (const path of paths(8, 'items/first')) call(path);
    await clock.tickAsync(10_000);
    expect(await all(paths(1000))).toEqual(Array(1000).fill(200));
    const times = log.filter(({ at }) => at >= 20_000).map(({ at }) => at);
    expect([times.filter((at) => at < times[0] + 350).length < 20, times.at(-1) - times[0] < 3000]).toEqual([
      true,
      true,
    ]);
  });

  test('down for long, writes reject unsent, unless after is "try"', async () => {
    const sent = [];
    for (const outage of [{ wait: '5s' }, { wait: '5s', after: 'try' }]) {
      const { call, log } = scriptedFetch(() => ({ status: 502 }), { concurrency: 1, outage });
      const outcomes = await finish(Promise.allSettled(paths(100).map((path) => call(path, { method: 'POST' }))));
      const unsent = outcomes.filter(({ reason }) => reason instanceof UnavailableError && !reason.mayBeApplied);
      expect(unsent.length + log.length).toBe(100);
      sent.push(log.length);
    }
    expect([sent[0] < 15, sent[1]]).toEqual([true, 100]);
  });

  test('a write is not the probe while a read waits', async () => {
    const { call } = await breaking({ status: 502 }, 40_000, { concurrency: 2 });
    const reads = paths(30).map((path) => call(path));
    await clock.tickAsync(3000);
    const writes = paths(30).map((path) => call(path, { method: 'POST', priority: 'high' }));
    const lost = (await finish(Promise.all([...reads, ...writes]))).filter(({ ok }) => !ok);
    // Their endpoint gets one trial.
    expect(lost).toHaveLength(1);
  });

  test('a write that keeps its place is the probe, since no read can pass it', async () => {
    const { call } = await breaking({ status: 502 }, 10_000, { concurrency: 1 });
    const reads = paths(30).map((path) => call(path));
    await clock.tickAsync(3000);
    for (const path of paths(30)) call(path, { method: 'POST', priority: 'high' });
    expect([(await finish(Promise.all(reads))).every(({ ok }) => ok), clock.now < 20_000]).toEqual([true, true]);
  });

  test('an error that no retry mends is not retried, and shows no outage', async () => {
    let sent = 0;
    const { call, queue } = scriptedFetch(() => {
      sent++;
      throw new TypeError('fetch failed', { cause: { code: 'CERT_HAS_EXPIRED' } });
    });
    const events = eventLog(queue, 'down');
    await finish(Promise.allSettled(paths(20).map((path) => call(path))));
    expect([sent, events]).toEqual([20, []]);
  });

  test('an endpoint that keeps drawing the waits is soon the only one to keep them', async () => {
    const { call, queue } = scriptedFetch((path) => (path.startsWith('/search') ? refusal(30) : {}));
    const calls = [];
    for (let second = 0; second < 300; second++) {
      if (second % 10 === 1) track(call(`/search/${second}`));
      calls.push(track(call(`/items/${second}`)));
      await clock.tickAsync(1000);
    }
    expect(calls.filter(({ at }, second) => second > 40 && !(at - 1000 * second < 1000))).toEqual([]);
    await queue.close({ cancel: true });
  });
});

describe('accounts', () => {
  useFakeClock();

  /** A server that allows the address 20 requests in each 10 s, whoever signs them. */
  function limitedByAddress() {
    const counts = new Map();
    return scripted((_path, now) => {
      const window = Math.floor(now / 10_000);
      counts.set(window, (counts.get(window) ?? 0) + 1);
      return counts.get(window) > 20 ? refusal(Math.ceil(10 * (window + 1) - now / 1000)) : {};
    });
  }

  test.each([
    ['each request has a token of its own', (index) => index],
    ['five users share it', (index) => index % 5],
  ])('a limit on the address is learned where %s', async (_name, tokenOf) => {
    const refusals = [];
    for (const token of [() => 'one', tokenOf]) {
      const server = limitedByAddress();
      const calls = paths(400).map((path, index) => server.call(path, as(token(index))));
      expect((await finish(Promise.all(calls))).every(({ ok }) => ok)).toBe(true);
      refusals.push(server.refusals());
    }
    expect(refusals[1]).toBeLessThanOrEqual(refusals[0] + 15);
  });

  test('the account that drew a wait keeps it, once the others have passed', async () => {
    const { call, timesOf } = scripted((path, now) => (path === '/mine' && now < 600_000 ? refusal(600) : {}));
    const mine = track(call('/mine', as('ann')));
    await clock.tickAsync(1000);
    const [again, other] = [track(call('/again', as('ann'))), track(call('/other', as('bob')))];
    await clock.runAllAsync();
    expect([other.at, timesOf('/again')[0] >= 600_000, mine.value.ok, again.value.ok]).toEqual([
      1010,
      true,
      true,
      true,
    ]);
  });
});
