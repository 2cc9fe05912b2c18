// Where calls run one at a time, a retry overwrites no later write, and readers pay little for that.
import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { concurrency } from '../../src/index.js';
import { audible, bothClients } from '../support/both-clients.js';
import { finish, sleep, useFakeClock } from '../support/fake-clock.js';
import { inTurn, scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

describe.each(bothClients(http))('through %s', (_name, client) => {
  const against = (answer, options = {}) => scriptedFetch(answer, options, client);

  test.each([{ concurrency: 1 }, { perKey: () => [concurrency(1)] }, { limits: [concurrency(1)] }])(
    'with %o, the retry of a write keeps its place, and that of a read does not',
    async (options) => {
      const orders = [];
      for (const method of ['PUT', 'GET']) {
        const { all, log } = against(inTurn({ status: 502 }, {}), options);
        await all(['/doc/1', '/doc/2'], { method });
        orders.push(log.map(({ path }) => path.at(-1)).join(''));
      }
      expect(orders).toEqual(['112', '121']);
    },
  );

  test('at a cap of one, a write that has timed out keeps its place, and a read does not', async () => {
    const orders = [];
    for (const method of ['PUT', 'GET']) {
      const { all, log } = against(inTurn({}, { takes: 9000 }, {}), { concurrency: 1, timeout: 500 });
      await all(['/doc/0', '/doc/1', '/doc/2'], { method });
      orders.push(log.map(({ path }) => path.at(-1)).join(''));
    }
    expect(orders).toEqual(['0112', '0121']);
  });

  test('a write that hangs through all of its retries is not sent again after a later one', async () => {
    const { call, log } = against(inTurn(...Array(4).fill({ takes: 9000 }), {}), { concurrency: 1, timeout: 500 });
    const [old, next] = await finish(Promise.allSettled([1, 2].map((id) => call(`/doc/${id}`, { method: 'PUT' }))));
    expect([old.reason?.name, next.value.status]).toEqual(['TimeoutError', 200]);
    expect(log.map(({ path }) => path.at(-1)).join('')).toBe('11112');
  });

  test('a write that always fails holds its line for its three retries alone', async () => {
    const { all, timesOf } = against((path) => (path === '/doc/1' ? { status: 502 } : {}), { concurrency: 1 });
    expect(await all(['/doc/0', '/doc/1', '/doc/2'], { method: 'PUT' })).toEqual([200, 502, 200]);
    expect([timesOf('/doc/1').length, timesOf('/doc/2')[0] < 1500]).toEqual([4, true]);
  });
});

test('at a cap of one, a function that wrote to another origin and timed out in a read keeps its place', async () => {
  const written = [];
  const send = audible(async (url, { method, signal }) => {
    if (method === 'PUT') written.push(url.split('/').at(-1));
    else if (written.length === 1) await new Promise((_, reject) => (signal.onabort = () => reject(signal.reason)));
    return new Response();
  });
  const queue = http.createHttpQueue({ concurrency: 1, timeout: 500, idempotent: true });
  await finish(queue.push(() => send('https://api.test/status')));
  const save = (version) =>
    queue.push(async ({ signal }) => {
      await send(`https://files.test/${version}`, { method: 'PUT' });
      return send('https://api.test/status', { signal });
    });
  await finish(Promise.all([save('old'), save('new')]));
  expect(written).toEqual(['old', 'old', 'new']);
});

const FAILURES = [{ status: 502 }, { status: 503 }, { status: 429 }, { status: 429, wait: 2 }, { takes: 9000 }];

/** Functions on a queue with a cap of one. `send` throws for an error status, as most SDKs do. */
function setUp({ isHeard = true, failure = () => undefined, ...options } = {}) {
  const [written, failures] = [[], []];
  async function server(url, { method, signal }) {
    const { status = 200, takes = 10, wait } = failure(url) ?? failures.shift() ?? {};
    await sleep(takes, signal);
    if (method === 'PUT' && status === 200) written.push(url.split('/').at(-1));
    return new Response(null, { status, headers: wait ? { 'retry-after': wait } : {} });
  }
  const fetch = isHeard ? audible(server) : server;
  const queue = http.createHttpQueue({ concurrency: 1, timeout: 500, idempotent: true, ...options });
  const sendWith = (signal) => async (method, path) => {
    const response = await fetch(`https://api.test/${path}`, { method, signal });
    if (!response.ok) throw Object.assign(new Error('The request failed'), { response });
    return response;
  };
  const wrap = (fn, more = {}) =>
    queue.wrap(({ signal }, ...args) => fn(sendWith(signal), ...args), { context: true, ...more });
  return { wrap, written, fail: (...next) => failures.push(...next) };
}

/** Reads, and then writes the version, if there is one. */
async function update(send, version) {
  await send('GET', 'doc');
  if (version) await send('PUT', `doc/${version}`);
}

const settle = (calls) => finish(Promise.allSettled(calls));
const statusesOf = (ends) => ends.map(({ status }) => status);

describe.each(FAILURES)('after %j', (failure) => {
  test('the first call of a function keeps its place, since it may go on from its read to a write', async () => {
    const { wrap, written, fail } = setUp();
    const save = wrap(update);
    fail(failure, failure, failure);
    await settle([save('old'), save('new')]);
    expect(written).toEqual(['old', 'new']);
  });

  test('a function that has read and then written keeps its place, though another call of it only read', async () => {
    const { wrap, written, fail } = setUp();
    const save = wrap(update);
    await settle([save('first'), save()]);
    fail(failure, failure, failure);
    await settle([save('old'), save('new')]);
    expect(written).toEqual(['first', 'old', 'new']);
  });

  test('a function that is not heard keeps its place', async () => {
    const { wrap, written, fail } = setUp({ isHeard: false });
    const save = wrap((send, version) => send('PUT', `doc/${version}`));
    await settle([save('first')]);
    fail(failure);
    await settle([save('old'), save('new')]);
    expect(written).toEqual(['first', 'old', 'new']);
  });

  test('a call that made way as a read ends, if a later call of its function then writes', async () => {
    const { wrap, written, fail } = setUp();
    const save = wrap(update);
    await settle([save()]);
    fail(failure);
    const [old] = await settle([save('old'), save('new')]);
    expect(written).toEqual(['new']);
    expect(old.reason.message).toMatch(/overwritten a later one/);
    expect(old.reason.cause).toMatchObject(failure.status ? { response: { status: failure.status } } : { attempts: 1 });
  });
});

describe('a call that has made way runs again', () => {
  test.each([
    ['at a higher cap', { concurrency: 2 }, {}],
    ['if the write was in another key', {}, { key: (version) => version }],
  ])('%s', async (_name, ofQueue, ofFunction) => {
    const { wrap, written, fail } = setUp(ofQueue);
    const save = wrap(update, ofFunction);
    await settle([save()]);
    fail({ status: 502 });
    await settle([save('old'), save('new')]);
    expect(written).toEqual(['new', 'old']);
  });

  test('if the write was that of an earlier call', async () => {
    const { wrap, written, fail } = setUp({ retry: { retries: 1, delay: 100, jitter: false } });
    const save = wrap(update);
    await settle([save()]);
    fail({ status: 502 }, { status: 502 });
    await settle([save('old'), save('new')]);
    expect(written).toEqual(['old', 'new']);
  });

  test('if the write of its function was for a token, before a read', async () => {
    const { wrap, fail } = setUp();
    const get = wrap(async (send, needsToken) => {
      if (needsToken) await send('POST', 'token');
      return send('GET', 'doc');
    });
    await settle([get(false)]);
    fail({ status: 502 });
    expect(statusesOf(await settle([get(false), get(true)]))).toEqual(['fulfilled', 'fulfilled']);
  });

  test('if each call of its function either reads or writes', async () => {
    const { wrap, fail } = setUp();
    const request = wrap((send, method) => send(method, 'doc'));
    await settle([request('GET')]);
    fail({ status: 502 });
    expect(statusesOf(await settle([request('GET'), request('PUT')]))).toEqual(['fulfilled', 'fulfilled']);
  });
});

describe.each([true, false])('a reader that has never returned, heard: %s,', (isHeard) => {
  const ids = Array.from({ length: 20 }, (_, id) => id);

  test('loses no call to an outage', async () => {
    const { wrap } = setUp({ isHeard, failure: () => (performance.now() < 30_000 ? { status: 502 } : undefined) });
    const get = wrap((send, id) => send('GET', `doc/${id}`));
    expect(statusesOf(await settle(ids.map((id) => get(id))))).toEqual(ids.map(() => 'fulfilled'));
  });

  test('holds up others for one wait, if its endpoint is locked', async () => {
    const failure = (url) => (url.includes('locked') ? { status: 429, wait: 60 } : undefined);
    const { wrap } = setUp({ isHeard, failure });
    const [locked, open] = ['locked', 'open'].map((path) => wrap((send, id) => send('GET', `${path}/${id}`)));
    await finish(open('first'));
    const calls = ids.map((id) => {
      locked(id).catch(() => {});
      return open(id).then(() => performance.now());
    });
    expect(Math.max(...(await finish(Promise.all(calls))))).toBeLessThan(65_000);
  });
});

test('a reader that always throws soon stops holding up others', async () => {
  const failure = (url) => (url.includes('broken') ? { status: 502 } : undefined);
  const { wrap } = setUp({ failure, outage: false, retry: { retries: 3, delay: 1000, factor: 1, jitter: false } });
  const [broken, sound] = ['broken', 'sound'].map((path) => wrap((send, id) => send('GET', `${path}/${id}`)));
  for (let id = 0; id < 100; id++) broken(id).catch(() => {});
  expect(await finish(sound(1).then(() => performance.now()))).toBeLessThan(20_000);
});
