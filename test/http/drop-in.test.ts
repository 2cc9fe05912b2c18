import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';
import { Octokit } from '@octokit/core';
import OpenAI from 'openai';
import { expect, onTestFinished, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { serve } from '../support/http-servers.js';
import { eventually } from '../support/programs.js';

async function server(handler) {
  const started = await serve(handler);
  onTestFinished(started.stop);
  return started;
}

/** Refuses the first request, and notes what each one sent. */
async function refusingOnce(reply = {}) {
  const received = [];
  const { url } = await server(async (request, response) => {
    const count = received.push({ body: await text(request), headers: request.headers, path: request.url });
    response.writeHead(count === 1 ? 429 : 200, { 'retry-after-ms': '5', 'content-type': 'application/json' });
    response.end(JSON.stringify(reply));
  });
  return { url, received };
}

const post = (body) => ({ method: 'POST', body, duplex: 'half' });
const stream = () => new Blob(['hello']).stream();

function form() {
  const data = new FormData();
  data.append('file', new Blob(['hello']), 'a.txt');
  return data;
}

test.each([
  ['a string', (url) => [url, post('hello')]],
  ['bytes, to a URL', (url) => [new URL(url), post(Buffer.from('oh hello').subarray(3))]],
  ['a Blob', (url) => [url, post(new Blob(['hello']))]],
  ['a form', (url) => [url, post(form())]],
  ['search parameters', (url) => [url, post(new URLSearchParams({ say: 'hello' }))]],
  ['a Request', (url) => [new Request(url, post('hello'))]],
  ['a Request with a stream', (url) => [new Request(url, post(stream()))]],
  ['a Request with another body', (url) => [new Request(url, post('bye')), { body: 'hello' }]],
])('sends %s again intact, even after a function has read it', async (_name, argumentsFor) => {
  const { url, received } = await refusingOnce();
  const response = await limitFetch({ cost: async (request) => (await request.text()).length })(...argumentsFor(url));
  expect([response.status, received.map(({ body }) => body.includes('hello'))]).toEqual([200, [true, true]]);
  expect(received[1].body.length).toBe(received[0].body.length);
});

test('sends a one-shot stream once and whole, and gives the refusal to the caller', async () => {
  const { url, received } = await refusingOnce();
  const response = await limitFetch({ key: (request) => request.method })(url, post(stream()));
  expect([response.status, received.map(({ body }) => body)]).toEqual([429, ['hello']]);
});

test('sends what was given at the call, whatever changes while it waits', async () => {
  const { url, received } = await refusingOnce();
  const [target, body, headers] = [new URL(`${url}/first`), Buffer.from('aaa'), { 'x-n': '1' }];
  const sent = limitFetch()(target, { method: 'PUT', body, headers });
  Object.assign(headers, { 'x-n': '2' });
  body.fill('b');
  target.pathname = '/second';
  await sent;
  expect(received[1]).toMatchObject({ path: '/first', body: 'aaa', headers: { 'x-n': '1' } });
});

test("obeys the caller's signal while waiting, in flight and while the body is read", async () => {
  const open = new Set();
  const { url } = await server((request, response) => {
    open.add(request.url);
    response.on('close', () => open.delete(request.url));
    if (request.url === '/body') response.write('begun');
  });
  const fetch = limitFetch();
  const controller = new AbortController();
  const { signal } = controller;
  const reading = (await fetch(`${url}/body`, { signal })).text();
  const inFlight = fetch(new Request(`${url}/headers`, { signal }));
  await eventually(() => open.size === 2);
  fetch.queue.pause();
  const waiting = fetch(url, { signal });
  controller.abort();
  const outcomes = await Promise.allSettled([reading, inFlight, waiting]);
  expect(outcomes.map(({ reason }) => reason.name)).toEqual(['AbortError', 'AbortError', 'AbortError']);
  await eventually(() => open.size === 0);
});

test.each([429, 503])('closes the endless body of each %d that it discards', async (status) => {
  let [requests, open] = [0, 0];
  const { url } = await server((_request, response) => {
    if (++requests === 3) return response.end('ok');
    open++;
    response
      .on('close', () => open--)
      .writeHead(status, { 'retry-after-ms': '1' })
      .write('x'.repeat(20_000));
  });
  expect(await (await limitFetch({ classify: () => undefined })(url)).text()).toBe('ok');
  await eventually(() => open === 0);
});

test('shows no credential in keys, events or errors', async () => {
  const { url } = await refusingOnce();
  const fetch = limitFetch();
  const seen = [];
  for (const name of ['start', 'retry', 'success', 'failure', 'dropped'])
    fetch.queue.on(name, (event) => seen.push(event));
  await fetch(`${url}/botSECRET/send?key=SECRET`, { headers: { authorization: 'Bearer SECRET' } });
  const bad = [
    [url.replace('//', '//me:SECRET@')],
    ['no url?key=SECRET'],
    [url, { headers: { authorization: 'SECRET\nx' } }],
  ];
  for (const args of bad) seen.push(await fetch(...args).catch((error) => error));
  expect(seen.map((each) => each.key ?? each.name)).toEqual([
    url,
    url,
    url,
    url,
    'TypeError',
    'TypeError',
    'TypeError',
  ]);
  expect(inspect(seen, { depth: null }) + JSON.stringify(seen)).not.toContain('SECRET');
});

test('runs as the fetch of the OpenAI SDK', async () => {
  const { url, received } = await refusingOnce({ choices: [{ message: { content: 'hi' } }] });
  const client = new OpenAI({ apiKey: 'test', baseURL: url, maxRetries: 0, fetch: limitFetch() });
  const reply = await client.chat.completions.create({ model: 'small', messages: [] });
  expect([reply.choices[0].message.content, received.length, JSON.parse(received[1].body).model]).toEqual([
    'hi',
    2,
    'small',
  ]);
});

test('runs as the fetch of Octokit', async () => {
  const { url, received } = await refusingOnce({ number: 1 });
  const octokit = new Octokit({ baseUrl: url, request: { fetch: limitFetch() } });
  const { data } = await octokit.request('POST /repos/{owner}/{repo}/issues', { owner: 'a', repo: 'b', title: 'Hi' });
  expect([data, received.map(({ body }) => body)]).toEqual([{ number: 1 }, ['{"title":"Hi"}', '{"title":"Hi"}']]);
});
