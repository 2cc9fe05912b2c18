// A wrapped function in a real program: beside tracers and loggers, with pages, and with clients that retry.
import { once } from 'node:events';
import { constants, createServer as createHttp2Server, connect as http2Connect } from 'node:http2';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { createOpenAI } from '@ai-sdk/openai';
import { OTLPMetricExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import * as Sentry from '@sentry/node';
import { streamText } from 'ai';
import axios from 'axios';
import nodeFetch from 'node-fetch';
import Stripe from 'stripe';
import { Agent, RetryAgent, fetch as undiciFetch, request as undiciRequest } from 'undici';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { slidingWindow } from '../../src/index.js';
import { clients, otherClients, retryingClients } from '../support/clients.js';
import { serve } from '../support/http-servers.js';
import { eventually } from '../support/programs.js';

const OK = { choices: [{ index: 0, message: { role: 'assistant', content: 'hi' } }] };
const REFUSAL = [429, { 'retry-after-ms': '5', 'retry-after': '0.005' }];
const LONG_REFUSAL = [429, { 'retry-after': '600' }];

/** `answer(request, n)` gives `[status, headers, body]`, or nothing for a success. */
async function server(answer = () => {}) {
  const seen = [];
  const { url, stop } = await serve(async (request, response) => {
    await request.toArray();
    const [status = 200, headers, body = status < 300 ? OK : { error: { message: 'no' } }] =
      (await answer(request, seen.length)) ?? [];
    seen.push(`${request.method} ${request.url} ${status}`);
    response.writeHead(status, { 'content-type': 'application/json', ...headers });
    response.end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  onTestFinished(stop);
  return { url, seen, accepted: () => seen.filter((line) => line.endsWith(' 200')).length };
}

const refusing = (times, refusal = REFUSAL) => server((_request, n) => (n < times ? refusal : undefined));
const quick = (options = {}) => createHttpQueue({ retry: { delay: 1 }, ...options });
const settled = (promise) => promise.catch((error) => error);
const chunked = (url) =>
  fetch(url, { method: 'POST', body: Readable.from(['{}']), duplex: 'half' }).then((r) => r.text());

let warnings;
beforeEach(() => {
  warnings = [];
  const warn = vi.spyOn(console, 'warn').mockImplementation((text) => /^paceline/.test(text) && warnings.push(text));
  return () => warn.mockRestore();
});

/** A real OTLP exporter, whose collector refuses. Gives a function that sends. */
async function exporter() {
  const collector = await server(() => [403, { 'retry-after': '600' }]);
  const reader = new PeriodicExportingMetricReader({
    exporter: new OTLPMetricExporter({ url: `${collector.url}/v1/metrics` }),
  });
  const provider = new MeterProvider({ readers: [reader] });
  provider.getMeter('test').createCounter('calls').add(1);
  onTestFinished(() => provider.shutdown());
  return { collector, flush: () => provider.forceFlush() };
}

test.each([...clients, ...otherClients])('$name is retried with an exporter beside it', async ({ send }) => {
  const [api, { collector, flush }, queue] = [await refusing(1), await exporter(), quick()];
  await queue.push(() => flush().then(() => Promise.resolve(send(api.url, 'POST')).finally(flush)));
  expect([api.seen.length, api.accepted(), queue.tryTake(), warnings]).toEqual([2, 1, true, []]);
  expect(collector.seen).toHaveLength(4);
});

describe('with its own retries on', () => {
  test.concurrent.for(retryingClients)(
    '$name is run again once they are spent, and all are charged',
    async (client, context) => {
      let count = 0;
      const { url, stop } = await serve((request, response) => {
        const [status, headers, body = OK] = count++ < client.tries ? (client.refusal ?? [...REFUSAL, {}]) : [200];
        request.resume();
        response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
      });
      context.onTestFinished(stop);
      const limit = slidingWindow({ limit: 100, interval: '1h' });
      const queue = quick({ limits: [limit] });
      await queue.push(() => client.send(url));
      context.expect([count, 100 - limit.remaining(), queue.stats().retried]).toEqual([client.tries + 1, count, 1]);
    },
  );

  test.each(['a later refusal', 'an error of its own'])(
    'RetryAgent has no write applied twice before %s',
    async (ending) => {
      const refused = new Set();
      const api = await server(({ url }) => (refused.has(url) || !refused.add(url) ? undefined : REFUSAL));
      const dispatcher = new RetryAgent(new Agent(), { methods: ['POST'], minTimeout: 5 });
      onTestFinished(() => dispatcher.destroy());
      const order = quick({ learn: false }).wrap(async (id) => {
        await (await undiciRequest(`${api.url}/orders/${id}`, { method: 'POST', body: '{}', dispatcher })).body.text();
        if (ending === 'an error of its own') throw new Error('The answer makes no sense');
        return fetch(`${api.url}/status/${id}`);
      });
      await Promise.allSettled([1, 2, 3, 4, 5, 6].map((id) => order(id)));
      expect(api.seen.filter((line) => /^POST.* 200$/.test(line))).toHaveLength(6);
    },
  );
});

test("Sentry's event stops no retry", async () => {
  const [collector, api] = [await server(), await refusing(1)];
  const dsn = `http://key@${new URL(collector.url).host}/1`;
  Sentry.init({ dsn, spotlight: false, defaultIntegrations: false, skipOpenTelemetrySetup: true });
  onTestFinished(() => Sentry.close());
  const { status } = await quick().push(async () => {
    Sentry.captureMessage('cache miss');
    await Sentry.flush();
    return fetch(api.url);
  });
  expect([status, collector.seen.length > 0, warnings]).toEqual([200, true, []]);
});

describe('a request to another origin', () => {
  const endings = {
    'a Response': (url) => fetch(url),
    data: async (url) => (await fetch(url)).json(),
    'an error': (url) => fetch(url).then(() => Promise.reject(new SyntaxError('Bad data'))),
  };

  test.each(Object.keys(endings))('holds nothing, in a function that ends in %s', async (ending) => {
    const [api, log, queue] = [await server(() => sleep(150)), await server(() => LONG_REFUSAL), quick()];
    await queue.push(() => fetch(api.url));
    const call = () => chunked(log.url).then(() => endings[ending](api.url));
    await settled(queue.push(call));
    expect([queue.tryTake(), queue.stats().retried, warnings]).toEqual([true, 0, []]);
  });

  test('holds a first call for a moment at most, while it is the only one heard', async () => {
    const [api, log, queue] = [await server(), await server(() => LONG_REFUSAL), quick({ maxWait: '30s' })];
    const data = await queue.push(() =>
      chunked(log.url)
        .then(() => sleep(150))
        .then(() => endings.data(api.url)),
    );
    expect([data, queue.estimate() <= 1000]).toEqual([OK, true]);
  });

  test("is not taken for an SDK's refusal that has the same status", async () => {
    const [api, log] = [await refusing(1), await server(() => LONG_REFUSAL)];
    const queue = quick({ idempotent: true, maxWait: '30s', deadline: '30s' });
    await queue.push(() =>
      clients
        .find(({ name }) => name === 'OpenAI')
        .send(api.url)
        .finally(() => chunked(log.url)),
    );
    expect([api.seen.length, queue.tryTake()]).toEqual([2, true]);
  });

  test.each([
    ['is a possible write', '/log', {}, 1],
    ['is lifted by idempotent, though it is a stream', '/log', { idempotent: true }, 2],
    ['counts for nothing if watchRequests leaves it out', '/log', { watchRequests: ({ path }) => path !== '/log' }, 2],
    ["counts for nothing if it is LangSmith's", '/runs/multipart', {}, 2],
    ["counts for nothing if it asks for a GitHub App's token", '/app/installations/7/access_tokens', {}, 2],
  ])('%s', async (_name, path, options, requests) => {
    const [api, other] = [await refusing(1), await server()];
    await quick(options).push(() => chunked(other.url + path).then(() => fetch(api.url)));
    expect(api.seen).toHaveLength(requests);
  });
});

test("the API's own path is a write although it looks like telemetry", async () => {
  const api = await server((_request, n) => (n === 1 ? REFUSAL : undefined));
  const post = () => fetch(`${api.url}/v1/logs`, { method: 'POST' });
  await quick().push(() => post().then(post));
  expect(api.seen).toHaveLength(2);
});

test('pages beyond the cost are charged as they are heard, with one warning', async () => {
  const [api, limit] = [await server(), slidingWindow({ limit: 100, interval: '1h' })];
  const queue = quick({ limits: [limit] });
  const left = [];
  const list = async () => {
    for (let page = 0; page < 3; page++) left.push(await fetch(api.url).then(() => limit.remaining()));
  };
  await queue.push(list, { cost: 3 });
  expect(warnings).toEqual([]);
  await queue.pushAll([list]).then(() => queue.push(list));
  expect([left, warnings]).toEqual([[97, 97, 97, 96, 95, 94, 93, 92, 91], [expect.stringContaining('limitFetch')]]);
});

test('a 429 whose body is cancelled is still a refusal, for 20 writes at once', async () => {
  const [refused, applied] = [new Set(), []];
  const { url, stop } = await serve((request, response) => {
    if (refused.has(request.url)) return response.end(`${applied.push(request.url)}`);
    refused.add(request.url);
    response.writeHead(...REFUSAL).write('{');
  });
  onTestFinished(stop);
  const post = quick({ learn: false }).wrap(async (id) => {
    const response = await fetch(`${url}/${id}`, { method: 'POST' });
    if (response.ok) return response.text();
    await response.body.cancel();
    throw new Error('Refused');
  });
  await Promise.all(Array.from({ length: 20 }, (_, id) => post(id)));
  expect([applied.length, new Set(applied).size]).toEqual([20, 20]);
});

test('a function that is not heard runs again only if that is asked for, and gets one warning', async () => {
  const mocked = ({ attempt }) => new Response(null, { status: attempt > 1 ? 200 : 429, headers: REFUSAL[1] });
  const classify = ({ status }) => ({ refused: status === 429 });
  for (const options of [{ idempotent: true }, { retry: 1 }, { classify }])
    expect((await createHttpQueue(options).push(mocked)).status).toBe(200);
  expect(warnings).toEqual([]);
  const statuses = (await createHttpQueue().pushAll([mocked, mocked])).map(({ status }) => status);
  expect([statuses, warnings]).toEqual([[429, 429], [expect.stringContaining('idempotent: true')]]);
});

describe('a stream', () => {
  const read = async (items) => Readable.from(items).toArray();
  const events = 'data: {"choices":[{"index":0,"delta":{"content":"Hi"},"finish_reason":"stop"}]}\n\ndata: [DONE]\n\n';

  test.each([
    [1, ['Hi']],
    [9, new Error('The stream ended with no item: the server answered 429')],
  ])("of the AI SDK's that ends with no item after a refusal has failed (%d refusals)", async (times, expected) => {
    const api = await server((_request, n) =>
      n < times ? REFUSAL : [200, { 'content-type': 'text/event-stream' }, events],
    );
    const model = createOpenAI({ apiKey: 'test', baseURL: api.url }).chat('m');
    const open = () => streamText({ model, prompt: 'hi', maxRetries: 0, onError() {} }).textStream;
    expect(await settled(read(quick().stream(open)))).toEqual(expected);
  });

  test('that is empty after an answer has succeeded', async () => {
    const api = await server(() => [404]);
    expect(await read(quick().stream(() => fetch(api.url).then(() => Readable.from([]))))).toEqual([]);
  });

  test("may be Stripe's list, which is a promise too", async () => {
    const page = (id) => [200, {}, { object: 'list', data: [{ id }], has_more: id === 'a' }];
    const api = await server((_request, n) => [REFUSAL, page('a'), page('b')][n]);
    const { port } = new URL(api.url);
    const stripe = new Stripe('test', { host: '127.0.0.1', port, protocol: 'http', maxNetworkRetries: 0 });
    expect(await read(quick().stream(() => stripe.customers.list()))).toEqual([{ id: 'a' }, { id: 'b' }]);
  });
});

test('a reset HTTP/2 stream is a broken connection', async () => {
  let streams = 0;
  const listening = createHttp2Server().listen(0, '127.0.0.1');
  listening.on('stream', (stream) => {
    stream.on('error', () => {});
    if (streams++ === 0) stream.close(constants.NGHTTP2_INTERNAL_ERROR);
    else stream.respond({ ':status': 200 }, { endStream: true });
  });
  await once(listening, 'listening');
  const session = http2Connect(`http://127.0.0.1:${listening.address().port}`);
  onTestFinished(() => session.close(() => listening.close()));
  await quick({ idempotent: true }).push(() => once(session.request().resume(), 'response'));
  expect(streams).toBe(2);
});

test.each([
  ['undici', (url, body) => undiciRequest(url, { method: 'PUT', body })],
  ['fetch', (url, body) => fetch(url, { method: 'PUT', body })],
  ['axios', (url, body) => axios.put(url, body, { proxy: false })],
])('%s sends a Blob again', async (_name, put) => {
  const api = await refusing(1);
  await quick().wrap(put)(api.url, new Blob(['content']));
  await eventually(() => api.accepted() === 1);
  expect(warnings).toEqual([]);
});

test.each([
  ['undici', undiciFetch],
  ['node-fetch', nodeFetch],
])("callers that join %s's fetch can each read a large body, one after the other", async (_name, send) => {
  const api = await server(() => [200, {}, 'x'.repeat(1e6)]);
  const load = quick().wrap(() => send(api.url), { dedupe: 'same' });
  const lengths = [];
  for (const response of await Promise.all([1, 2, 3].map(load))) lengths.push((await response.text()).length);
  expect([lengths, api.seen.length]).toEqual([[1e6, 1e6, 1e6], 1]);
});
