import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { createQueue, pool, slidingWindow, UnavailableError } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { clock, eventLog, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch as scripted } from '../support/scripted-fetch.js';

useFakeClock();

const MINUTE = 60_000;
const ORIGIN = 'http://127.0.0.1';
const paths = (count, name = 'items') => Array.from({ length: count }, (_, id) => `/${name}/${id}`);
const gaps = (times) => times.slice(1).map((time, index) => Math.round((time - times[index]) / 100) * 100);
const broken = (code) => new TypeError('fetch failed', { cause: { code } });

describe.each(bothClients(http))('through %s', (_name, client) => {
  const scriptedFetch = (answer, options = {}) => scripted(answer, options, client);

  /** A server that has answered once, and gives `failure` from 100 ms on until `until`. */
  async function breaking(failure, until, options = {}) {
    const answer = (_path, now) => {
      if (now < 100 || now >= until) return {};
      if (typeof failure === 'string') throw broken(failure);
      return failure;
    };
    const made = scriptedFetch(answer, { concurrency: 1, ...options });
    made.call('/items/0');
    await clock.tickAsync(100);
    return made;
  }

  describe.each([{}, { learn: false }])('with %o', (options) => {
    test.each([{ status: 502 }, { status: 503 }, { status: 522 }, 'ECONNREFUSED', 'ECONNRESET', { takes: MINUTE }])(
      'a backlog outlasts 50 s of %o, and goes on within a pause of its end',
      async (failure) => {
        const { all, queue, log } = await breaking(failure, 50_000, { ...options, concurrency: 5, timeout: '3s' });
        const events = eventLog(queue, 'down', 'up');
        expect(await all(paths(200))).toEqual(Array(200).fill(200));
        expect(events.map((event) => event.split('@')[0])).toEqual(['down', 'up']);
        expect(log.find(({ at }) => at >= 50_000).at).toBeLessThan(55_100);
        expect(queue.stats().retried).toBeLessThan(30);
      },
    );
  });

  test('five calls take it down, and untried ones probe it at pauses that double up to five seconds', async () => {
    const { call, queue, log } = await breaking({ status: 502 }, Infinity);
    const downs = [];
    queue.on('down', ({ key, error }) => downs.push([key, error.message, performance.now()]));
    for (const path of paths(50)) call(path).catch(() => {});
    await clock.tickAsync(20_000);
    expect(downs).toEqual([[ORIGIN, 'The server answered 502', 150]]);
    expect(gaps(log.slice(5).map(({ at }) => at))).toEqual([100, 300, 500, 1000, 2000, 4000, 5000, 5000]);
    expect(new Set(log.slice(1).map(({ path }) => path)).size).toBe(log.length - 1);
    expect(queue.inspect().blockedBy).toMatchObject({ reason: 'outage', key: ORIGIN });
    await queue.close({ cancel: true });
    expect(clock.countTimers()).toBe(0);
  });

  test('held calls keep their order, and a probe that hangs does not keep back the next', async () => {
    const answer = (path, now) =>
      now < 100 || now > 1000 ? {} : path === '/items/5' ? { takes: MINUTE } : { status: 502 };
    const { call, all, log } = scriptedFetch(answer, { concurrency: 2, learn: false });
    call('/items/0');
    await clock.tickAsync(100);
    await all(paths(30));
    // The first two are probes, which may come from anywhere in the backlog.
    const [, , ...after] = log.filter(
      (entry) => entry.at > 1000 && log.find(({ path }) => path === entry.path) === entry,
    );
    const ids = after.map(({ path }) => Number(path.slice(7)));
    expect([ids.length > 15, ids]).toEqual([true, ids.toSorted((a, b) => a - b)]);
    expect(after.at(-1).at).toBeLessThan(2500);
  });

  test('probes keep a stated wait', async () => {
    const { all, log } = await breaking({ status: 502, headers: { 'retry-after': '20' } }, MINUTE);
    await all(paths(10));
    expect(gaps(log.slice(5, 9).map(({ at }) => at))).toEqual([20_000, 20_000, 20_000]);
  });

  describe('calls are held', () => {
    test.each([
      ['for two minutes', 502, {}, 2 * MINUTE],
      ['for maxRetryAfter while the answer is 503', 503, { maxRetryAfter: '10m' }, 10 * MINUTE],
      ['for as long as outage.wait says', 503, { outage: { wait: '7s' } }, 7000],
      ['not at all with outage: false', 502, { outage: false }, 0],
    ])('%s, and then each gets one attempt', async (_name, status, options, ms) => {
      const { all, log } = await breaking({ status }, Infinity, options);
      expect(await all(paths(100))).toEqual(Array(100).fill(status));
      expect(clock.now).toBeGreaterThan(ms);
      expect(clock.now).toBeLessThan(ms + 6000);
      if (ms > 0) expect(log.filter(({ at }) => at > ms + 1500).length).toBeLessThanOrEqual(100);
      else expect(log).toHaveLength(401);
    });

    test('for two seconds at a server that has never answered', async () => {
      const { call } = scriptedFetch(() => {
        throw broken('ENOTFOUND');
      });
      await finish(Promise.allSettled(paths(100).map((path) => call(path))));
      expect([clock.now >= 2000, clock.now < 2100]).toEqual([true, true]);
    });

    test('at a server that answered before its key was forgotten', async () => {
      const { all } = scriptedFetch((_path, now) => (now > MINUTE && now < 61 * MINUTE ? { status: 502 } : {}), {
        key: ({ url }) => url.split('/')[3],
      });
      await all(['/items/0']);
      await clock.tickAsync(60 * MINUTE);
      expect(await all(['/other/0', ...paths(20)])).toEqual([502, ...Array(20).fill(200)]);
    });

    test('for their own key alone', async () => {
      const { call, all } = scriptedFetch((path, now) => (path.startsWith('/a/') && now > 0 ? { status: 502 } : {}), {
        key: ({ url }) => url.split('/')[3],
      });
      await all(['/a/0']);
      const held = paths(20, 'a').map((path) => track(call(path)));
      await clock.tickAsync(5000);
      const other = track(call('/b/0'));
      await clock.tickAsync(10);
      expect([other.value.status, held.filter(({ at }) => at)]).toEqual([200, []]);
      await clock.runAllAsync();
    });
  });

  test("{ wait: 0, after: 'reject' } is a circuit breaker, whose probes go on", async () => {
    const outage = { wait: 0, after: 'reject' };
    const { call } = await breaking({ status: 503, headers: { 'retry-after-ms': '900' } }, 5000, { outage, retry: 0 });
    await finish(call('/items/0'));
    const error = await call('/items/1').catch((thrown) => thrown);
    expect(error).toBeInstanceOf(UnavailableError);
    expect(error).toMatchObject({ code: 'ERR_UNAVAILABLE', retryAfterMs: 900, cause: { message: /503/ } });
    await clock.tickAsync(5000);
    expect([(await finish(call('/items/1'))).status, (await finish(call('/items/2'))).status]).toEqual([200, 200]);
  });

  test("no write is repeated, and a user's retry is counted exactly", async () => {
    const writes = await breaking({ status: 502 }, 30_000);
    const statuses = await writes.all(paths(100), { method: 'POST' });
    expect([writes.log.length, statuses.filter((status) => status === 502).length]).toEqual([101, 13]);
    const reads = scriptedFetch(() => ({ status: 502 }), { retry: 2, outage: { wait: '1m' } });
    await reads.all(paths(6));
    expect(paths(6).map((path) => reads.timesOf(path).length)).toEqual(Array(6).fill(3));
  });

  test('deadlines, maxWait, aborts, close and reset end held calls', async () => {
    const { call, queue } = await breaking({ status: 502 }, 10_000);
    const events = eventLog(queue, 'up');
    const backlog = paths(20).map((path) => track(call(path)));
    await clock.tickAsync(8000);
    const stop = new AbortController();
    const ended = [track(call('/items/1', { signal: stop.signal }))];
    for (const limits of [{ deadline: '1s' }, { deadline: Infinity, maxWait: '1s' }]) {
      queue.configure(limits);
      ended.push(track(call('/items/1')));
    }
    stop.abort();
    await clock.tickAsync(2000);
    expect(ended.map(({ error }) => error.name)).toEqual(['AbortError', 'DeadlineError', 'WaitTimeoutError']);
    expect(ended[2].error.message).toContain('the end of an outage');
    await queue.reset();
    await finish(queue.close());
    expect([events, backlog.every(({ value }) => value.ok), clock.now < 10_500]).toEqual([['up@10100'], true, true]);
  });

  test('a long ban rejects the backlog unsent, is probed now and then, and ends when it says', async () => {
    const { call, all, log } = await breaking({ status: 429, headers: { 'retry-after': '7200' } }, 100 * MINUTE);
    const outcomes = await finish(Promise.allSettled(paths(100).map((path) => call(path))));
    expect([log.length, outcomes[4].value.status]).toEqual([6, 429]);
    expect(outcomes[99].reason).toMatchObject({ name: 'UnavailableError', retryAfterMs: 120 * MINUTE });
    for (let second = 0; second < 300; second++)
      await clock.tickAsync(
        1000,
        call('/items/1').catch(() => {}),
      );
    expect(log).toHaveLength(10);
    await clock.tickAsync(120 * MINUTE);
    expect(await all(paths(20))).toEqual(Array(20).fill(200));
  });

  describe('nobody else is held up', () => {
    /** Makes a call every 100 ms beside those of `others`, and gives the longest that one took. */
    async function longestBeside(answer, others, options = {}) {
      const { call } = scriptedFetch(answer, options);
      const times = [];
      for (let step = 0; step < 600; step++) {
        const began = clock.now;
        call(`/items/${step}`).then(({ ok }) => times.push(ok ? clock.now - began : Infinity));
        for (const path of others(step)) call(path);
        await clock.tickAsync(100);
      }
      await clock.tickAsync(5 * MINUTE);
      expect([times.length, clock.countTimers()]).toEqual([600, 0]);
      return Math.max(...times);
    }

    test.each([502, 503])('by bursts to a path that answers %d', async (status) => {
      const answer = (path) => (path.startsWith('/reports') ? { status } : {});
      expect(await longestBeside(answer, (step) => (step % 100 === 50 ? paths(40, 'reports') : []))).toBeLessThan(1500);
    });

    test('by several calls for one bad item', async () => {
      const answer = (path) => (path === '/items/9999' ? { status: 502 } : {});
      expect(await longestBeside(answer, (step) => (step === 50 ? Array(8).fill('/items/9999') : []))).toBeLessThan(
        600,
      );
    });

    test('by quick failures by chance, among slow answers', async () => {
      let count = 0;
      const limits = [slidingWindow({ limit: 1000, interval: '1s' })];
      const { all, queue } = scriptedFetch(() => (++count % 10 === 0 ? { status: 502 } : { takes: 10_000 }), {
        limits,
      });
      const events = eventLog(queue, 'down');
      await all(paths(200));
      expect(events).toEqual([]);
    });
  });

  test('deploys with 503s teach no rate', async () => {
    const isDeploy = (now) => now % (5 * MINUTE) > 4.5 * MINUTE;
    const { call, all, queue } = scriptedFetch((_path, now) => (isDeploy(now) ? { status: 503 } : {}));
    for (let second = 0; second < 16 * 60; second++) await clock.tickAsync(1000, call(`/items/${second}`));
    const began = clock.now;
    await all(paths(200));
    expect([queue.inspect().limits, queue.stats().failed, clock.now - began < 1000]).toEqual([[], 0, true]);
  });

  test.each([
    [403, {}, '[{"message":"ConcurrentRequests (Concurrent API Requests) Limit exceeded."}]'],
    [200, { 'retry-after': '5', 'content-type': 'application/json' }, '{"error":{"code":"maxlag"}}'],
  ])('a %d with %o and %s is a refusal', async (status, headers, body) => {
    const { all, log } = scriptedFetch((_path, now) => (now === 0 ? { status, headers, body } : {}));
    expect([await all(['/'], { method: 'POST' }), log.length]).toEqual([[200], 2]);
  });

  test.each([
    [{ outage: 'off' }, /outage must be false, or/],
    [{ outage: { after: 'throw' } }, /outage after must be "try" or "reject"/],
    [{ outage: { wait: -1 } }, /outage wait must be/],
  ])('%o names its fault', (options, message) => {
    expect(() => client(options)).toThrow(message);
  });
});

describe('a pool', () => {
  /** `answers` has a function of the time for each key, which gives a status, or a whole response. */
  function poolOf(answers, options = {}) {
    const sent = [];
    const queue = http.createHttpQueue({ idempotent: true, ...options });
    const ask = pool(queue, Object.keys(answers), async ({ key }) => {
      const answer = answers[key](sent.push({ key, at: clock.now }) && clock.now);
      await sleep(10);
      return typeof answer === 'number' ? new Response(null, { status: answer }) : answer;
    });
    const timesOf = (name) => sent.filter(({ key }) => key === name).map(({ at }) => at);
    async function everySecond(count) {
      const outcomes = [];
      while (outcomes.length < count) await clock.tickAsync(1000, outcomes.push(track(ask())));
      return outcomes;
    }
    return { ask, queue, timesOf, everySecond };
  }

  test.each([502, 401, 402])('leaves a key that answers %d, probes it, and comes back to it', async (status) => {
    const { everySecond, timesOf } = poolOf({ east: (now) => (now < 5 * MINUTE ? status : 200), west: () => 200 });
    const outcomes = await everySecond(330);
    expect(outcomes.every(({ value, at }, second) => value.ok && at - 1000 * second <= 20)).toBe(true);
    expect(Math.max(...gaps(timesOf('east')))).toBeLessThanOrEqual(16_000);
    expect(timesOf('east').filter((at) => at < 5 * MINUTE).length).toBeLessThan(32);
    expect(timesOf('west').at(-1)).toBeLessThan(5 * MINUTE + 16_000);
  });

  test('moves a write on after an answer about the account, and not after a 502', async () => {
    const statuses = [];
    for (const status of [401, 402, 502]) {
      const { ask } = poolOf({ east: () => status, west: () => 200 }, { idempotent: false, retry: 3 });
      statuses.push((await finish(ask())).status);
    }
    expect(statuses).toEqual([200, 200, 502]);
  });

  test('gives such an answer at once when every key has given one', async () => {
    const { everySecond } = poolOf({ east: () => 402, west: () => 401 });
    const outcomes = await everySecond(20);
    expect(outcomes.map(({ value, at }, second) => [value.ok, at - 1000 * second])).toEqual(
      Array(20).fill([false, 20]),
    );
  });

  test('holds its calls while all keys are down, though only one has ever been used', async () => {
    const { ask } = poolOf({ east: (now) => (now > 0 ? 502 : 200), west: (now) => (now < MINUTE ? 502 : 200) });
    await finish(ask());
    const responses = await finish(Promise.all(Array.from({ length: 50 }, () => ask())));
    expect([responses.every(({ ok }) => ok), clock.now < MINUTE + 6000]).toEqual([true, true]);
  });

  test('that rejects while its keys are down still probes each of them', async () => {
    const answers = { east: () => 502, west: (now) => (now < 30_000 ? 502 : 200) };
    const outcomes = await poolOf(answers, { outage: { wait: 0, after: 'reject' } }).everySecond(40);
    expect(outcomes.slice(15, 30).filter(({ error }) => error instanceof UnavailableError).length).toBeGreaterThan(7);
    expect(outcomes.slice(36).every(({ value }) => value.ok)).toBe(true);
  });

  test('on a plain queue prefers, after the backoff, a key that has not failed the call', async () => {
    const places = [];
    const ask = pool(createQueue({ retry: { delay: 100, factor: 1, jitter: false } }), ['a', 'b', 'c'], ({ key }) =>
      Promise.reject(places.push(`${key}@${clock.now}`)),
    );
    await finish(ask()).catch(() => {});
    expect(places).toEqual(['a@0', 'b@100', 'c@200', 'a@300']);
  });

  test('refuses a key for which perKey throws, and keeps its waiting calls', async () => {
    const plans = { east: { limit: 1, interval: '1s' } };
    const ask = pool(createQueue({ perKey: (key) => [slidingWindow(plans[key])] }), ['east'], ({ key }) => key);
    const calls = Promise.all([ask(), ask()]);
    expect(() => ask.add('west')).toThrow('slidingWindow limit');
    expect(await finish(calls)).toEqual(['east', 'east']);
  });

  test.each([
    [400, 'Your credit balance is too low to access the Anthropic API.'],
    [403, '{"errors":[{"reason":"quotaExceeded"}]}'],
    [403, '[{"errorCode":"REQUEST_LIMIT_EXCEEDED","message":"TotalRequests Limit exceeded."}]'],
    [429, '{"error_code":"contract_spend_limit_reached"}'],
    [429, 'Too many tokens per day, please wait before trying again.'],
    [429, 'Rate limit exceeded: free-models-per-day'],
  ])('knows a spent account by its %d: %s', async (status, body) => {
    const { everySecond, timesOf } = poolOf({ east: () => new Response(body, { status }), west: () => 200 });
    expect((await everySecond(60)).every(({ value }) => value.ok)).toBe(true);
    expect(timesOf('east').length).toBeLessThan(16);
  });
});
