import { once } from 'node:events';
import { createServer } from 'node:net';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import LegacyForm from 'form-data';
import nodeFetch, { Request as NodeRequest } from 'node-fetch';
import * as undici from 'undici';
import { describe, expect, onTestFinished, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { serve } from '../support/http-servers.js';
import { eventually, freePort } from '../support/programs.js';

const libraries = [
  { name: 'the global fetch', fetch, Request, FormData },
  { name: 'undici', fetch: undici.fetch, Request: undici.Request, FormData: undici.FormData },
  { name: 'node-fetch', fetch: nodeFetch, Request: NodeRequest, FormData: LegacyForm },
];

async function server(handler) {
  const started = await serve(handler);
  onTestFinished(started.stop);
  return started;
}

const bodies = {
  none: () => undefined,
  empty: () => '',
  text: () => 'héllo',
  bytes: () => Buffer.from('..hello').subarray(2),
  blob: () => new Blob(['hello'], { type: 'text/x-own' }),
  search: () => new URLSearchParams({ say: 'a b' }),
  form: (library) => {
    const form = new library.FormData();
    form.append('say', 'hello');
    return form;
  },
  stream: () => Readable.from([Buffer.from('hel'), Buffer.from('lo')]),
};

const headerForms = {
  none: () => undefined,
  object: () => ({ 'X-One': '1', 'content-type': 'text/x-given' }),
  pairs: () => [
    ['x-one', '1'],
    ['x-one', '2'],
  ],
  headers: () => new Headers({ 'x-one': '1' }),
};

const inits = fc.record({
  method: fc.constantFrom(undefined, 'GET', 'post', 'POST', 'PUT', 'DELETE', 'PATCH'),
  body: fc.constantFrom('none', 'none', ...Object.keys(bodies)),
  headers: fc.constantFrom(...Object.keys(headerForms)),
  referrer: fc.boolean(),
  cache: fc.constantFrom(undefined, 'no-store'),
});

const calls = fc.record({
  input: fc.constantFrom('text', 'url', 'request', 'request'),
  ofRequest: inits,
  form: fc.constantFrom('none', 'plain', 'plain', 'inherited', 'request'),
  init: inits,
  isRefusedOnce: fc.boolean(),
  hasCost: fc.boolean(),
});

function argumentsFor(library, url, { input, ofRequest, form, init }) {
  const make = ({ method, body, headers, referrer, cache }) => ({
    method,
    body: bodies[body](library),
    headers: headerForms[headers](),
    referrer: referrer ? `${url}/from` : undefined,
    cache,
    duplex: 'half',
  });
  const target = `${url}/a%20b?q=1`;
  const inputs = {
    text: () => target,
    url: () => new URL(target),
    request: () => new library.Request(target, make(ofRequest)),
  };
  const forms = {
    none: () => undefined,
    plain: () => make(init),
    inherited: () => Object.create(make(init)),
    request: () => new library.Request(`${url}/other`, make(init)),
  };
  return [inputs[input](), forms[form]()];
}

describe.each(libraries)('with $name', (library) => {
  test('a server sees the same request as from the fetch underneath, also when it is sent again', async () => {
    let [seen, refusals, compared] = [[], 0, 0];
    const { url } = await server(async (request, response) => {
      const body = String(await buffer(request).catch(String));
      const text = JSON.stringify({ method: request.method, url: request.url, headers: request.headers, body });
      // The boundaries of forms are random.
      seen.push(JSON.parse(text.replace(/(undici-|-{10})[\da-f]+/g, '')));
      response.writeHead(refusals-- > 0 ? 429 : 200, { 'retry-after-ms': '1' }).end();
    });
    async function observe(send, args, refusesOnce) {
      [seen, refusals] = [[], Number(refusesOnce)];
      // node-fetch hangs by itself on some of these.
      await Promise.race([send(...args).then((response) => response.text(), String), sleep(2000)]);
      return seen;
    }
    const withoutFraming = ({ headers: { 'content-length': _, 'transfer-encoding': __, ...headers }, ...rest }) => ({
      ...rest,
      headers,
    });
    const isSame = async (call) => {
      let both;
      try {
        both = [1, 2].map(() => argumentsFor(library, url, call));
      } catch {
        return;
      }
      const cost = call.hasCost ? () => 1 : undefined;
      const expected = await observe(library.fetch, both[0], false);
      const limited = limitFetch({ fetch: library.fetch, cost, retry: { retries: 1, delay: 1 } });
      const [first, ...later] = await observe(limited, both[1], call.isRefusedOnce);
      expect(first).toEqual(expected[0]);
      for (const again of later) expect(withoutFraming(again)).toEqual(withoutFraming(first));
      compared += expected.length + later.length;
    };
    await fc.assert(fc.asyncProperty(calls, isSame), { seed: 10, numRuns: 400, includeErrorInReport: true });
    expect(compared).toBeGreaterThan(150);
  });

  const quick = () => limitFetch({ fetch: library.fetch, retry: { delay: 1 } });

  test.each([301, 302, 303, 307, 308])('a write that was answered %d is not sent again', async (status) => {
    let writes = 0;
    const closed = `http://127.0.0.1:${await freePort()}/`;
    const { url } = await server((request, response) => {
      const [, step, next] = request.url.split('/');
      if (step === 'order') writes++;
      if (step === 'order')
        response.writeHead(status, { location: next === 'closed' ? closed : `/then/${next}` }).end();
      else if (next === 'broken') response.destroy();
      else response.writeHead(Number(next), { 'retry-after-ms': '1' }).end();
    });
    const endings = ['429', '503', 'broken', 'closed'];
    for (const next of endings) await quick()(`${url}/order/${next}`, { method: 'POST', body: 'one' }).catch(String);
    expect(writes).toBe(endings.length);
  });

  test('a write is not sent again if its server redirects it and then goes down', async () => {
    const started = await server((_request, response) => {
      started.server.close();
      response.writeHead(303, { location: '/receipt', connection: 'close' }).end();
    });
    const limited = quick();
    await expect(limited(started.url, { method: 'POST', body: 'one' })).rejects.toThrow();
    expect(limited.queue.stats().retried).toBe(0);
  });

  test('a write that found no server is tried again', async () => {
    const limited = quick();
    await expect(limited(`http://127.0.0.1:${await freePort()}/`, { method: 'POST', body: 'one' })).rejects.toThrow();
    expect(limited.queue.stats().retried).toBe(3);
  });

  test.each([
    ['reads nothing', () => undefined],
    ['reads its copy', async (response) => void (await response.text())],
  ])('large and empty bodies reach the caller whole if classify %s', async (_name, classify) => {
    const { url } = await server((request, response) => {
      const [, status, length] = request.url.split('/').map(Number);
      response.writeHead(status).end('x'.repeat(length));
    });
    const limited = limitFetch({ fetch: library.fetch, classify });
    for (const status of [200, 403])
      for (const length of [0, 10, 3e6])
        expect((await (await limited(`${url}/${status}/${length}`)).text()).length).toBe(length);
  });

  test('a refusal is found in the body, and a discarded response frees its socket', async () => {
    let [requests, open] = [0, 0];
    const { url } = await server((_request, response) => {
      if (++requests > 1) return response.end('ok');
      open++;
      response.on('close', () => open--).writeHead(403);
      response.write(`{"reason":"rateLimitExceeded"}${' '.repeat(20_000)}`);
    });
    expect(await (await quick()(url)).text()).toBe('ok');
    await eventually(() => open === 0);
  });
});

test("every attempt of a Request goes through the Request's dispatcher", async () => {
  let [requests, dispatched] = [0, 0];
  const { url } = await server((_request, response) =>
    response.writeHead(++requests === 1 ? 429 : 200, { 'retry-after-ms': '1' }).end(),
  );
  const dispatcher = new undici.Agent().compose(
    (dispatch) => (options, handler) => ++dispatched && dispatch(options, handler),
  );
  const response = await limitFetch({ key: () => 'k' })(new Request(url, { method: 'POST', body: 'x', dispatcher }));
  expect([response.status, requests, dispatched]).toEqual([200, 2, 2]);
});

test("a relative URL is resolved against the document's base", async () => {
  const { url, server: listening } = await server((_request, response) => response.end());
  globalThis.document = { baseURI: `${url}/app/` };
  onTestFinished(() => delete globalThis.document);
  const [[request]] = await Promise.all([once(listening, 'request'), limitFetch()('api/items')]);
  expect(request.url).toBe('/app/api/items');
});

test.each([{ keepalive: true }, { mode: 'no-cors' }])(
  'a Request with a body and %o can be read by `key`',
  async (init) => {
    const { url, stop } = await serve((request, response) => request.pipe(response));
    onTestFinished(stop);
    let seen;
    const key = async (request) => {
      seen = { keepalive: request.keepalive, mode: request.mode, body: await request.text() };
    };
    const response = await limitFetch({ key })(new Request(url, { method: 'POST', body: 'x', ...init }));
    expect([await response.text(), seen]).toMatchObject(['x', { ...init, body: 'x' }]);
  },
);

test("a Request's body is sent on after a retry and then a redirect", async () => {
  const answers = [
    [429, { 'retry-after-ms': 1 }],
    [307, { location: '/new' }],
  ];
  const { url, stop } = await serve(async (request, response) => {
    const body = `${await buffer(request)} ${request.headers['content-type']}`;
    response.writeHead(...(answers.shift() ?? [200])).end(body);
  });
  onTestFinished(stop);
  const response = await limitFetch()(new Request(url, { method: 'POST', body: 'one order' }));
  expect(await response.text()).toBe('one order text/plain;charset=UTF-8');
});

test.each(['999 Denied', '200 成功', '200 OK'])(
  'a held body with the status line %s reads as that of fetch',
  async (line) => {
    const answer = `HTTP/1.1 ${line}\r\ncontent-length: 2\r\nconnection: close\r\n\r\nok`;
    const listener = createServer((socket) => socket.once('data', () => socket.end(answer))).listen(0, '127.0.0.1');
    await once(listener, 'listening');
    onTestFinished(() => listener.close());
    async function read(send) {
      const { status, statusText, ok, body } = await send(`http://127.0.0.1:${listener.address().port}/`);
      const reader = body.getReader({ mode: 'byob' });
      const [first, last] = [await reader.read(new Uint8Array(8)), await reader.read(new Uint8Array(8))];
      return [status, statusText, ok, [...first.value], last.done];
    }
    expect(await read(limitFetch({ holdUntil: 'body' }))).toEqual(await read(fetch));
  },
);
