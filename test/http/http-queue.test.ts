import { setTimeout as sleep } from 'node:timers/promises';
import { Octokit } from '@octokit/core';
import axios from 'axios';
import OpenAI from 'openai';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createHttpQueue, limitFetch } from '../../src/http/index.js';
import { batch, slidingWindow } from '../../src/index.js';
import { clients, messages, openai } from '../support/clients.js';
import { serve } from '../support/http-servers.js';
import { eventually, freePort } from '../support/programs.js';

const OK = { choices: [{ index: 0, message: { role: 'assistant', content: 'hi' } }] };

/** Gives the answers in turn, and the last for good: `[status, headers, body]`, or 'break'. */
async function answering(...answers) {
  const times = [];
  const { url, stop } = await serve((request, response) => {
    const answer = answers[Math.min(times.push(performance.now()), answers.length) - 1];
    if (answer === 'break') return request.socket.destroy();
    const [status, headers, body = status === 200 ? OK : { error: { message: 'no' } }] = answer;
    response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
  });
  onTestFinished(stop);
  return { url, times };
}

const quick = (options = {}) => createHttpQueue({ retry: { delay: 1 }, ...options });

describe.each(clients)('with $name', ({ name, send, showsMethod, retriesBreaksItself }) => {
  /** Also checks that the caller gets the very thing that the client last gave. */
  async function attemptsFor(answer, method, options = {}) {
    const { url, times } = await answering(answer);
    let last;
    const call = () => {
      const sent = Promise.resolve(send(url, method));
      last = sent.catch((error) => error);
      return sent;
    };
    const outcome = await quick()
      .push(call, options)
      .catch((error) => error);
    expect(outcome).toBe(await last);
    return times.length;
  }

  test('a 429 is waited out, and even a write is sent again', async () => {
    const { url, times } = await answering([429, { 'retry-after': '0.3' }], [200]);
    const queue = createHttpQueue();
    await queue.push(() => send(url, 'POST'));
    expect([times.length, queue.stats().succeeded]).toEqual([2, 1]);
    expect(times[1] - times[0]).toBeGreaterThanOrEqual(299);
  });

  test('a 401 is sent once, and a lasting 429 four times', async () => {
    expect(await attemptsFor([401], 'GET', { idempotent: true })).toBe(1);
    expect(await attemptsFor([429, { 'retry-after-ms': '1' }], 'POST')).toBe(4);
  });

  test.each([[[500]], [[502]], ...(retriesBreaksItself ? [] : [['break']])])(
    '%j is repeated only where that is safe',
    async (answer) => {
      const attempts = [
        await attemptsFor(answer, 'POST'),
        await attemptsFor(answer, 'POST', { idempotent: true }),
        await attemptsFor(answer, 'GET'),
      ];
      expect(attempts).toEqual([1, 4, showsMethod || name === 'fetch' ? 4 : 1]);
    },
  );
});

const [byFetch, byAxios, byGot, byKy, , byOctokit, byOpenAI] = clients;

test.each([byFetch, byAxios, byGot, byKy])(
  '$name repeats no write that was redirected, and one that found no server',
  async ({ send }) => {
    const { url, times } = await answering([303, { location: '/receipt' }], [429, { 'retry-after-ms': '1' }]);
    const queue = quick();
    await queue.push(() => send(url, 'POST')).catch(() => {});
    expect(times).toHaveLength(2);
    const closed = `http://127.0.0.1:${await freePort()}`;
    await expect(queue.push(() => send(closed, 'POST'))).rejects.toThrow();
    expect(queue.stats().retried).toBe(3);
  },
);

test.each([
  [byOpenAI, [429, {}, { error: { code: 'insufficient_quota' } }], 1],
  [byAxios, [403, {}, { error: { errors: [{ reason: 'userRateLimitExceeded' }] } }], 2],
  [byKy, [403, {}, { error: { errors: [{ reason: 'userRateLimitExceeded' }] } }], 2],
  [clients[9], [400, {}, { __type: 'com.amazon#ThrottlingException' }], 2],
  [
    { send: (baseUrl) => new Octokit({ baseUrl }).graphql('{a}') },
    [200, { 'x-ratelimit-remaining': 0, 'retry-after': '0.01' }, { errors: [{ type: 'RATE_LIMITED' }] }],
    2,
  ],
])('the body that a client has read is judged (%#)', async ({ send }, answer, attempts) => {
  const { url, times } = await answering(answer, [200]);
  await quick()
    .push(() => send(url, 'POST'))
    .catch(() => {});
  expect(times).toHaveLength(attempts);
});

test('an error that is not from HTTP is not retried, and data is not taken for a response', async () => {
  const queue = quick({ idempotent: true });
  await expect(queue.push(() => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  expect([await queue.push(() => ({ status: 429 })), queue.stats().retried]).toEqual([{ status: 429 }, 0]);
});

test("a refusal holds its key alone, and `when` sees the client's error", async () => {
  const { url } = await answering([429, { 'retry-after': '600' }]);
  const seen = [];
  const queue = createHttpQueue({ retry: { when: async (error) => seen.push(error.status) < 0 } });
  await expect(queue.push(() => byAxios.send(url), { key: 'a' })).rejects.toThrow(axios.AxiosError);
  expect([seen, queue.tryTake({ key: 'a' }), queue.tryTake({ key: 'b' })]).toEqual([[429], false, true]);
});

test.each([byFetch, byOctokit])(
  "with $name it learns an empty quota, and a deadline's cause is the client's",
  async ({ send }) => {
    const empty = { 'x-ratelimit-limit': 1, 'x-ratelimit-remaining': 0, 'x-ratelimit-reset': 600 };
    const { url, times } = await answering([200, empty]);
    const get = createHttpQueue({ deadline: '1m' }).wrap(() => send(url, 'GET'));
    await get();
    await expect(get()).rejects.toThrow('would have to wait past its deadline');
    expect(times).toHaveLength(1);
  },
);

test.each([byFetch, byKy, { name: 'axios', send: (url) => axios(url, { responseType: 'stream', proxy: false }) }])(
  '$name leaks no socket of a discarded response',
  async ({ send }) => {
    let [requests, open] = [0, 0];
    const { url, stop } = await serve((_request, response) => {
      if (++requests === 3) return response.end('ok');
      open++;
      response.on('close', () => open--).writeHead(429, { 'retry-after-ms': '1' });
      response.write('x'.repeat(20_000));
    });
    onTestFinished(stop);
    expect((await createHttpQueue().push(() => send(url, 'GET'))).status).toBe(200);
    await eventually(() => open === 0);
  },
);

test('a batch is judged and sent again as a whole', async () => {
  const { url, times } = await answering([429, { 'retry-after-ms': '1' }], [200]);
  const double = batch(
    createHttpQueue(),
    async (items) => (await byAxios.send(url, 'POST')) && items.map((n) => 2 * n),
  );
  expect([await Promise.all([1, 2].map((n) => double(n))), times.length]).toEqual([[2, 4], 2]);
});

test('callers that join a fetch can each read its body', async () => {
  let requests = 0;
  const { url, stop } = await serve((_request, response) => response.end(`answer ${++requests}`));
  onTestFinished(stop);
  const load = createHttpQueue().wrap(() => fetch(url), { dedupe: 'same' });
  const texts = await Promise.all(Array.from({ length: 1000 }, async () => (await load()).text()));
  expect(texts).toEqual(Array(1000).fill('answer 1'));
});

describe('a stream of a Response', () => {
  async function read(chunks) {
    let text = '';
    for await (const chunk of chunks) text += Buffer.from(chunk);
    return text;
  }

  async function serving(...answers) {
    const times = [];
    const { url, stop } = await serve((_request, response) => {
      const [status, headers, body] = answers[times.push(performance.now()) - 1];
      response.writeHead(status, headers).end(body);
    });
    onTestFinished(stop);
    return { times, open: () => fetch(url) };
  }

  test('waits out a refusal, and learns from the headers of the answer', async () => {
    const empty = { 'ratelimit-remaining': '0', 'ratelimit-reset': '1' };
    const { open, times } = await serving([429, { 'retry-after-ms': '5' }, 'slow down'], [200, empty, 'words'], [204]);
    const queue = createHttpQueue();
    expect([await read(queue.stream(open)), await read(queue.stream(open))]).toEqual(['words', '']);
    expect(times[2] - times[1]).toBeGreaterThanOrEqual(990);
  });

  test.each([404, 429])('fails with the response when a %d is final', async (status) => {
    const { open } = await serving([status, {}, 'no']);
    const error = await read(createHttpQueue({ retry: 0 }).stream(open)).catch((thrown) => thrown);
    expect([error.message, await error.response.text()]).toEqual([`The server answered ${status}`, 'no']);
  });
});

describe('an event stream', () => {
  /** Refuses once, and then sends `words` chunks and the usage, or stalls before that. */
  async function streaming({ words = 3, stalls = false } = {}) {
    const state = { requests: 0, open: 0, mostOpen: 0 };
    const { url, stop } = await serve(async (_request, response) => {
      if (++state.requests === 1) return response.writeHead(429, { 'retry-after-ms': '5' }).end();
      state.mostOpen = Math.max(state.mostOpen, ++state.open);
      let isOpen = true;
      const close = () => {
        state.open -= Number(isOpen);
        isOpen = false;
      };
      response.on('close', close).writeHead(200, { 'content-type': 'text/event-stream' });
      const send = (data) => response.write(`data: ${JSON.stringify(data)}\n\n`);
      for (let word = 0; word < words && isOpen; word++)
        await sleep(5, send({ choices: [{ delta: { content: 'a' } }] }));
      if (stalls) return;
      send({ choices: [], usage: { total_tokens: 7 } });
      close();
      response.end('data: [DONE]\n\n');
    });
    onTestFinished(stop);
    return { url, state, open: () => openai(url).chat.completions.create({ model: 'm', messages, stream: true }) };
  }

  async function textOf(chunks) {
    let text = '';
    for await (const chunk of chunks) text += chunk.choices[0]?.delta.content ?? '';
    return text;
  }

  test('of the OpenAI SDK keeps its slot to the end, where it corrects its cost', async () => {
    const { open, state } = await streaming();
    const tokens = slidingWindow({ limit: 5000, interval: '1h', unit: 'tokens' });
    const queue = createHttpQueue({ concurrency: 2, limits: [tokens] });
    async function* chat({ setCost }) {
      for await (const chunk of await open()) {
        if (chunk.usage) setCost({ tokens: chunk.usage.total_tokens });
        yield chunk;
      }
    }
    const texts = await Promise.all(
      Array.from({ length: 10 }, () => textOf(queue.stream(chat, { cost: { tokens: 100 } }))),
    );
    // The refused attempt keeps its charge.
    expect([texts, state.mostOpen, tokens.remaining()]).toEqual([Array(10).fill('aaa'), 2, 5000 - 100 - 70]);
  });

  test('that stalls or is left frees its slot and its socket', async () => {
    const { open, state } = await streaming({ stalls: true });
    const queue = createHttpQueue({ concurrency: 1 });
    for await (const _ of queue.stream(open)) break;
    await expect(textOf(queue.stream(open, { timeout: 1000 }))).rejects.toThrow('ran longer');
    expect([queue.running, state.requests]).toEqual([0, 3]);
    await eventually(() => state.open === 0);
  });

  test("through limitFetch with holdUntil: 'body' keeps its slot until it is read, cancelled or aborted", async () => {
    const { url, state } = await streaming();
    const limited = limitFetch({ concurrency: 2, holdUntil: 'body' });
    const client = new OpenAI({ apiKey: 'test', baseURL: url, maxRetries: 0, fetch: limited });
    const chat = async () => textOf(await client.chat.completions.create({ model: 'm', messages, stream: true }));
    expect([await Promise.all(Array.from({ length: 10 }, chat)), state.mostOpen]).toEqual([Array(10).fill('aaa'), 2]);
    const controller = new AbortController();
    const [cancelled, aborted] = await Promise.all([limited(url), limited(url, { signal: controller.signal })]);
    expect([limited.queue.running, cancelled.url, aborted.clone().url]).toEqual([2, `${url}/`, `${url}/`]);
    await cancelled.body.cancel();
    controller.abort();
    await limited.queue.whenDrained();
    await eventually(() => state.open === 0);
  });
});
