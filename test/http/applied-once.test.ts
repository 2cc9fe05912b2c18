// The promise that a write is applied at most once, against a real server that counts what it has applied.
import { createServer } from 'node:net';
import fc from 'fast-check';
import { Agent } from 'undici';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { createHttpQueue, limitFetch } from '../../src/http/index.js';
import { serve } from '../support/http-servers.js';
import { freePort } from '../support/programs.js';

const SOON = { 'retry-after-ms': '1' };
const JSON_TYPE = { 'content-type': 'application/json' };
const says = (status, headers, body) => (response) => response.writeHead(status, headers).end(body);
const graphql = (answer) => says(200, { ...JSON_TYPE, ...SOON }, JSON.stringify(answer));
let closedPort;

/** What the server may do with a request: turn it away, or apply it and then answer in any way. */
const TURNS_AWAY = {
  429: says(429, SOON),
  529: says(529, SOON),
  "AWS's 503": says(503, SOON, '<Code>SlowDown</Code>'),
  "GraphQL's refusal": graphql({ errors: [{ type: 'RATE_LIMITED' }] }),
};
const APPLIES = {
  200: says(200),
  408: says(408),
  500: says(500, { 'x-should-retry': 'true' }),
  502: says(502),
  "Varnish's 503": says(503, SOON),
  '503 beside an empty quota': says(503, { ...SOON, 'x-ratelimit-remaining': '0' }),
  'a mutation that began': graphql({ data: null, errors: [{ type: 'RATE_LIMITED', path: ['b'] }] }),
  'a reset': (response) => response.destroy(),
  'a redirect to a refusal': says(303, { location: '/refusal' }),
  'a redirect to a closed port': (response) => says(303, { location: `http://127.0.0.1:${closedPort}/` })(response),
};

const plans = new Map();
let server;
beforeAll(async () => {
  closedPort = await freePort();
  server = await serve((request, response) => {
    request.resume();
    const plan = plans.get(request.url);
    if (!plan) return TURNS_AWAY[429](response);
    const turn = plan.turns[plan.arrived++] ?? 200;
    if (turn in APPLIES) plan.applied++;
    (APPLIES[turn] ?? TURNS_AWAY[turn])(response);
  });
  vi.spyOn(console, 'warn').mockImplementation(() => {});
});
afterAll(() => server.stop());

const steps = fc.record({
  method: fc.constantFrom('POST', 'POST', 'PATCH', 'GET'),
  path: fc.constantFrom('/graphql', '/graphql/oauth/token', '/graphql/api/1/store/'),
  turns: fc.array(fc.constantFrom(...Object.keys(TURNS_AWAY), ...Object.keys(APPLIES)), { maxLength: 2 }),
});
const programs = fc.array(fc.array(steps, { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 4 });

/** Each gives a function that runs a user's function, which sends with the `fetch` that it is given. */
const throughFetch = (options) => {
  const limited = limitFetch(options);
  return (fn) => fn(limited);
};
const wrapped = (options) => createHttpQueue(options).wrap((fn) => fn(fetch));

test.concurrent.for([
  ['limitFetch, heard', throughFetch, {}],
  ['limitFetch, unheard', throughFetch, { watchRequests: false }],
  ['limitFetch, in an Agent', throughFetch, {}, 1],
  ['createHttpQueue, heard', wrapped, {}],
  ['createHttpQueue, unheard', wrapped, { watchRequests: false }],
  ['createHttpQueue, in an Agent', wrapped, {}, 1],
])('no write is applied twice through %s', async ([name, make, options, connections], { expect }) => {
  const dispatcher = connections && new Agent({ connections });
  let sentAgain = 0;
  const isAppliedOnce = fc.asyncProperty(programs, async (functions) => {
    const run = make({ ...options, learn: false, outage: false });
    const planned = functions.map((steps) =>
      steps.map((step) => ({ ...step, target: `${step.path}?${plans.size}.${Math.random()}`, arrived: 0, applied: 0 })),
    );
    for (const step of planned.flat()) plans.set(step.target, step);
    const play = (steps) => async (send) => {
      let response;
      for (const { method, target } of steps) {
        await response?.text();
        response = await send(server.url + target, { method, dispatcher, body: method === 'GET' ? null : 'x' });
        if (!response.ok) break;
      }
      return response;
    };
    await Promise.allSettled(planned.map((steps) => run(play(steps)).then((response) => response.text())));
    const writes = planned.flat().filter(({ method }) => method !== 'GET');
    expect(writes.filter(({ applied }) => applied > 1)).toEqual([]);
    sentAgain += writes.filter(({ arrived }) => arrived > 1).length;
  });
  await fc.assert(isAppliedOnce, {
    numRuns: Number(process.env.PROGRAMS ?? 25),
    seed: Number(process.env.SEED ?? 1),
    includeErrorInReport: true,
  });
  await dispatcher?.close();
  // A client that never tried again would pass too.
  expect(sentAgain > 0).toBe(name !== 'createHttpQueue, unheard');
});

test.each([
  ['cut', (socket) => socket.destroy()],
  ['reset', (socket) => socket.resetAndDestroy()],
])('a TLS handshake that is %s has sent nothing, so a write is tried again', async (_name, end) => {
  let handshakes = 0;
  const listener = createServer((socket) => socket.once('data', () => end(socket, handshakes++)));
  await new Promise((resolve) => listener.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => listener.close());
  for (const make of [throughFetch, wrapped]) {
    const run = make({ retry: { retries: 1, delay: 1 } });
    await expect(
      run((send) => send(`https://127.0.0.1:${listener.address().port}/`, { method: 'POST' })),
    ).rejects.toThrow();
  }
  expect(handshakes).toBe(4);
});
