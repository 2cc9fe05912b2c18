import { AsyncLocalStorage } from 'node:async_hooks';
import { hasSubscribers } from 'node:diagnostics_channel';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import Anthropic from '@anthropic-ai/sdk';
import axios from 'axios';
import { Agent, request as undiciRequest } from 'undici';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createHttpQueue, limitFetch } from '../../src/http/index.js';
import { RetryAfterError } from '../../src/index.js';
import { clients, otherClients, uploads } from '../support/clients.js';
import { serve } from '../support/http-servers.js';
import { eventually } from '../support/programs.js';

const OK = { choices: [{ index: 0, message: { role: 'assistant', content: 'hi' } }] };
const REFUSAL = [429, { 'retry-after': '0.2' }];

/** Gives the answers in turn, and the last for good: `[status, headers, body]`. */
async function answering(...answers) {
  const seen = [];
  const { url, stop } = await serve(async (request, response) => {
    const size = Buffer.concat(await request.toArray()).length;
    const count = seen.push({ method: request.method, size, at: performance.now() });
    const [status, headers, body = status < 300 ? OK : { error: { message: 'no' } }] =
      answers[Math.min(count, answers.length) - 1];
    response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
  });
  onTestFinished(stop);
  return { url, seen, methods: () => seen.map(({ method }) => method).join(' ') };
}

const quick = (options = {}) => createHttpQueue({ retry: { delay: 1 }, ...options });
const settled = (promise) => promise.catch((error) => error);

let warn;
beforeEach(() => {
  warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
});
afterEach(() => warn.mockRestore());

describe.each([...clients, ...otherClients])('with $name', ({ name, send }) => {
  test('a 429 with a wait is waited out', async () => {
    const { url, seen } = await answering(REFUSAL, [200]);
    await createHttpQueue().push(() => send(url, 'POST'));
    expect(seen).toHaveLength(2);
    expect(seen[1].at - seen[0].at).toBeGreaterThanOrEqual(199);
  });

  test('a 500 after a POST is not retried, whatever the headers advise', async () => {
    const { url, methods } = await answering([500, { 'x-should-retry': 'true' }], [200]);
    await settled(quick().push(() => send(url, 'POST')));
    expect(methods()).toBe('POST');
  });

  test('a redirected write is not repeated', async () => {
    const { url, methods } = await answering([303, { location: '/receipt' }], REFUSAL, [200]);
    await settled(quick().push(() => send(url, 'POST')));
    expect(methods()).toMatch(/^POST( GET)?$/);
  });

  test('a write and then a refusal hold the queue, and run again only if idempotent', async () => {
    const twice = (url) => send(url, 'POST').then(() => send(url, 'POST'));
    const [once, again] = [
      await answering([200], [429, { 'retry-after': 60 }]),
      await answering([200], REFUSAL, [200]),
    ];
    const queue = quick();
    await settled(queue.push(() => twice(once.url)));
    await quick().push(() => twice(again.url), { idempotent: true });
    expect([once.seen.length, queue.tryTake(), again.seen.length]).toEqual([2, false, 4]);
    expect(warn).toHaveBeenCalledWith(expect.stringContaining('idempotent: true'));
  });

  test('a spent stream is not sent again', async () => {
    // An SDK that sends no stream itself follows an upload in the same function.
    const upload = uploads[name] ?? ((url, body) => uploads['node:http'](url, body).then(() => send(url, 'POST')));
    const { url, seen } = await answering(...(uploads[name] ? [] : [[200]]), REFUSAL, [200]);
    const body = Readable.from([Buffer.alloc(1000)]);
    await settled(quick({ idempotent: true }).push(() => upload(url, body)));
    expect([seen[0].size, seen.length]).toEqual([1000, uploads[name] ? 1 : 2]);
  });

  test('the quota headers of a success are followed', async () => {
    const empty = { 'x-ratelimit-limit': 9, 'x-ratelimit-remaining': 0, 'x-ratelimit-reset': 600 };
    const { url, seen } = await answering([200, empty]);
    const call = createHttpQueue({ deadline: '1m' }).wrap(async () => void (await send(url, 'POST')));
    await call();
    await expect(call()).rejects.toThrow('would have to wait past its deadline');
    expect(seen).toHaveLength(1);
  });
});

describe('a function runs again', () => {
  test.each([
    ['that only read', async (url) => fetch(`${url}/a`)],
    [
      'that asked another origin for a token first',
      async () => fetch(`${(await answering([200])).url}/oauth/token`, { method: 'POST' }),
    ],
  ])('%s', async (_name, first) => {
    const { url, seen } = await answering([503], [503], [200]);
    const { status } = await quick().push(() => first(url).then(() => fetch(url)));
    expect([status, seen.length > 2]).toEqual([200, true]);
  });

  test('whose client has had its own retries refused', async () => {
    const { url, seen } = await answering([429], [429], [200]);
    const post = () => fetch(url, { method: 'POST' });
    const { status } = await quick().push(async () => ((await post()).ok ? { status: 200 } : post()));
    expect([status, seen.length]).toEqual([200, 3]);
  });

  test('for its own RetryAfterError, but not past maxRetryAfter', async () => {
    const { url, seen } = await answering([400]);
    const queue = quick({ maxRetryAfter: '1m' });
    const waits = [1, '2m'];
    const fail = async () => {
      throw new RetryAfterError(waits.shift(), { cause: await settled(axios.post(url, {}, { proxy: false })) });
    };
    await expect(queue.push(fail)).rejects.toMatchObject({ retryAfterMs: 120_000 });
    expect([seen.length, queue.tryTake()]).toEqual([2, true]);
  });
});

describe('a function does not run again', () => {
  test.each([true, false])('for data that describes a 429, with watchRequests: %s', async (watchRequests) => {
    const record = { status: 429, headers: { 'retry-after': '60' } };
    const { url, seen } = await answering([201, {}, record]);
    const queue = quick({ watchRequests });
    const result = await queue.push(async () => (await fetch(url, { method: 'POST' })).json());
    expect([result, seen.length, queue.tryTake()]).toEqual([record, 1, true]);
  });

  test('for a refusal that it has caught, which holds the queue all the same', async () => {
    const { url } = await answering([429, { 'retry-after': 60 }]);
    const queue = quick();
    const result = await queue.push(() => axios(url, { proxy: false }).catch(() => 'cached'));
    expect([result, queue.stats().succeeded, queue.tryTake()]).toEqual(['cached', 1, false]);
  });

  test("for a database's broken connection after a read", async () => {
    const { url, seen } = await answering([200]);
    const lost = Object.assign(new Error('lost'), { code: 'ECONNRESET' });
    await expect(quick().push(() => fetch(url).then(() => Promise.reject(lost)))).rejects.toBe(lost);
    expect(seen).toHaveLength(1);
  });

  test('after a write through an inner limitFetch', async () => {
    const { url, methods } = await answering([200], REFUSAL, [200]);
    const inner = limitFetch();
    await quick().push(() => inner(url, { method: 'POST' }).then(() => fetch(url)));
    expect(methods()).toBe('POST GET');
  });

  test('whose argument was a stream with a length', async () => {
    const { url, seen } = await answering(REFUSAL, [200]);
    const upload = quick().wrap(({ body }) =>
      undiciRequest(url, { method: 'PUT', body, headers: { 'content-length': '5' } }),
    );
    const { statusCode } = await upload({ body: Readable.from(['hello']) });
    expect([statusCode, seen.length]).toEqual([429, 1]);
  });
});

test('a wait that a client sleeps through holds the others meanwhile', async () => {
  const { url } = await answering([429, { 'retry-after': 60 }]);
  const queue = quick({ learn: false });
  const wakes = [];
  const sleeping = queue.push(() => fetch(url).then(() => new Promise((resolve) => wakes.push(resolve))));
  await eventually(() => wakes.length > 0 && !queue.tryTake());
  wakes[0]('done');
  expect(await sleeping).toBe('done');
});

test("an inner limitFetch's quota is not the outer queue's", async () => {
  const { url } = await answering([200, { ratelimit: '"all";r=0;t=60' }]);
  const [outer, inner] = [quick(), limitFetch()];
  await outer.push(async () => (await inner(url)).json());
  expect([outer.inspect().limits.length, inner.queue.inspect().limits.length]).toEqual([0, 1]);
});

test('an empty quota holds back only the function that draws on it', async () => {
  const quota = (name, remaining) => [
    200,
    { 'x-ratelimit-resource': name, 'x-ratelimit-remaining': remaining, 'x-ratelimit-reset': 600 },
  ];
  const { url } = await answering(quota('core', 9), quota('search', 0), quota('core', 8));
  const queue = quick({ deadline: '1m' });
  const [read, search] = ['/repos', '/search'].map((path) => queue.wrap(async () => (await fetch(url + path)).json()));
  await read();
  await search();
  await expect(search()).rejects.toThrow('past its deadline');
  expect(await read()).toEqual(OK);
});

test('through a pool of two connections, each of 30 writes is applied once', async () => {
  const [applied, refused] = [[], new Set()];
  const { url, stop } = await serve((request, response) => {
    const id = Number(request.url.slice(1));
    if (id % 3 === 0 && !refused.has(id) && refused.add(id)) response.writeHead(429, { 'retry-after-ms': 1 }).end();
    else response.end(`${applied.push(id)}`);
  });
  const dispatcher = new Agent({ connections: 2 });
  onTestFinished(() => dispatcher.destroy().then(stop));
  const post = quick({ learn: false }).wrap((id) => fetch(`${url}/${id}`, { method: 'POST', dispatcher }));
  const ids = Array.from({ length: 30 }, (_, id) => id);
  await Promise.all(ids.map((id) => post(id)));
  expect(applied.sort((a, b) => a - b)).toEqual(ids);
});

test('nothing stays subscribed or enabled, even after a function that never returns', async () => {
  const disable = vi.spyOn(AsyncLocalStorage.prototype, 'disable');
  onTestFinished(() => disable.mockRestore());
  const channels = () => ['undici:request:create', 'http.client.response.finish'].map((name) => hasSubscribers(name));
  const hung = quick().push(() => new Promise(() => {}), { timeout: 20 });
  expect(channels()).toEqual([true, true]);
  await expect(hung).rejects.toThrow('ran longer');
  expect([channels(), disable.mock.calls.length]).toEqual([[false, false], 1]);
  expect(await quick({ watchRequests: false }).push(channels)).toEqual([false, false]);
});

describe('classify', () => {
  test('sees the status and headers, and may read a copy of the body', async () => {
    const { url } = await answering([200, { 'x-wait': '5' }, { busy: true }], [200, {}, { busy: false }]);
    const seen = [];
    async function classify({ result, status, headers }) {
      seen.push(status);
      if ((await result.json()).busy) return { retryAfter: Number(headers.get('x-wait')) };
    }
    const response = await quick({ classify }).push(() => fetch(url, { method: 'POST' }));
    expect([await response.json(), seen]).toEqual([{ busy: false }, [200, 200]]);
  });

  test.each([
    [409, { retry: true }, 2],
    [429, { retry: false }, 1],
    [429, { refused: false }, 1],
  ])('decides on a %d with %j, in limitFetch too', async (code, answer, requests) => {
    const [a, b] = [await answering([code], [200]), await answering([code], [200])];
    const judge = ({ status }) => (status === code ? answer : undefined);
    await quick({ classify: judge }).push(() => fetch(a.url, { method: 'POST' }));
    await limitFetch({ classify: judge, retry: { delay: 1 } })(b.url, { method: 'POST' });
    expect([a.seen.length, b.seen.length]).toEqual([requests, requests]);
  });

  test('cannot have an earlier write repeated', async () => {
    const { url, methods } = await answering([200], [409], [200]);
    const queue = quick({ classify: ({ status }) => ({ retry: status === 409 }) });
    await queue.push(() => fetch(url, { method: 'POST' }).then(() => fetch(url)));
    expect(methods()).toBe('POST GET');
  });

  test('fails its task with what it throws or gets wrong', async () => {
    await expect(quick({ classify: () => ({ retri: true }) }).push(() => sleep(1))).rejects.toThrow('retri');
  });
});

test("judging leaves the body of undici's request readable", async () => {
  const { url } = await answering([400, {}, { a: 1 }]);
  const { body } = await quick().push(() => undiciRequest(url));
  expect(await body.json()).toEqual({ a: 1 });
});

test.each(['RequestLimitExceeded', 'TooManyRequestsException', 'EC2ThrottledException'])(
  "AWS's %s is retried",
  async (code) => {
    const { url, seen } = await answering([400, {}, { __type: `service#${code}` }], [200]);
    await quick().push(() => clients.find(({ name }) => name === 'the AWS SDK').send(url));
    expect(seen).toHaveLength(2);
  },
);

test("an overload at the start of Anthropic's stream is retried", async () => {
  const events = [{ type: 'error', error: { type: 'overloaded_error' } }, { type: 'message_stop' }];
  const { url, stop } = await serve((_request, response) => {
    const event = events.shift();
    response.writeHead(200, { 'content-type': 'text/event-stream' });
    response.end(`event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`);
  });
  onTestFinished(stop);
  const client = new Anthropic({ apiKey: 'test', baseURL: url, maxRetries: 0 });
  const open = () => client.messages.create({ model: 'm', max_tokens: 1, messages: [], stream: true });
  const types = [];
  for await (const { type } of quick().stream(open)) types.push(type);
  expect(types).toEqual(['message_stop']);
});
