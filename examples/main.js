// Shows why a correct limiter is still refused, and what ends that: the same 200 calls at a server's stated limit, four
// ways. Then they go to two servers that have no rate at all, with no limit given, to one that is restarted, and to
// one with a broken record.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { slidingWindow, weightedWindow, wrap } from 'paceline';
import { limitFetch } from 'paceline/http';

const CALLS = 200;
const RATE = { limit: 20, interval: 500 };
const JITTER = 40;

/**
 * Counts this window in full, and the last one by its overlap, as @upstash/ratelimit does.
 * @returns {import('express').RequestHandler}
 */
function weightedLimit() {
  const counts = new Map();
  return (_request, response, next) => {
    const position = Date.now() / RATE.interval;
    const index = Math.floor(position);
    const [before = 0, current = 0] = [counts.get(index - 1), counts.get(index)];
    if (Math.floor(before * (index + 1 - position)) + current >= RATE.limit) return void response.sendStatus(429);
    counts.set(index, current + 1);
    next();
  };
}

const fixedLimit = () => rateLimit({ limit: RATE.limit, windowMs: RATE.interval });

/**
 * Takes five calls at a time, of 100 ms each.
 * @returns {import('express').RequestHandler}
 */
function cap() {
  let running = 0;
  return async (_request, response, next) => {
    if (running === 5) return void response.sendStatus(429);
    running++;
    await sleep(100);
    running--;
    next();
  };
}

/** @returns {import('express').RequestHandler} */
const chance = () => (_request, response, next) => (Math.random() < 0.1 ? void response.sendStatus(429) : next());

const unknown = [
  { server: '5 at once', guard: cap },
  { server: '10% by chance', guard: chance },
];

const runs = [
  { server: 'fixed window', guard: fixedLimit, policy: slidingWindow, maxTransit: 0, isRight: false },
  { server: 'fixed window', guard: fixedLimit, policy: slidingWindow, maxTransit: '1s', isRight: true },
  { server: 'weighted window', guard: weightedLimit, policy: slidingWindow, maxTransit: '1s', isRight: false },
  { server: 'weighted window', guard: weightedLimit, policy: weightedWindow, maxTransit: '1s', isRight: true },
];

const app = express().get('/health', (_request, response) => response.end());
for (const [index, { guard }] of [...runs, ...unknown].entries())
  app.get(`/${index}`, guard(), (_request, response) => response.end('ok'));
app.get('/records/:id', (request, response) => void response.sendStatus(request.params.id === '13' ? 502 : 200));
const server = app.listen(0, '127.0.0.1');
await once(server, 'listening');
const url = `http://127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`;

/** @param {number} path */
async function callServer(path) {
  // Calls that leave evenly arrive unevenly, as on a real network.
  await sleep(Math.random() * JITTER);
  const response = await fetch(`${url}/${path}`);
  await response.text();
  return response.status;
}

// Loading fetch and opening connections is not part of the pace.
await Promise.all(Array.from({ length: RATE.limit * runs.length }, () => fetch(`${url}/health`)));
console.log(
  `${CALLS} calls to servers that allow ${RATE.limit} per ${RATE.interval} ms, each 0-${JITTER} ms on its way\n`,
);

// With no delay on the way, the last batch could leave when its window opens.
const ideal = (CALLS / RATE.limit - 1) * RATE.interval;
const results = await Promise.all(
  runs.map(async (run, index) => {
    const call = wrap(callServer, { limits: [run.policy(RATE)], maxTransit: run.maxTransit });
    const began = performance.now();
    const statuses = await Promise.all(Array.from({ length: CALLS }, () => call(index)));
    const pace = `${Math.round((100 * ideal) / (performance.now() - began))}%`;
    return { ...run, pace, refusals: statuses.filter((status) => status === 429).length };
  }),
);
const learned = await Promise.all(
  unknown.map(async (run, index) => {
    const send = limitFetch();
    const began = performance.now();
    const calls = Array.from({ length: CALLS }, async () => (await send(`${url}/${runs.length + index}`)).text());
    const finished = (await Promise.all(calls)).filter((text) => text === 'ok').length;
    const seconds = ((performance.now() - began) / 1000).toFixed(1);
    return { ...run, finished, refusals: send.queue.stats().retried, seconds };
  }),
);

/** Polls a broken record while others ask for good ones, and gives how many of those failed and the ms of the slowest. */
async function besideBrokenRecord() {
  const send = limitFetch();
  const polls = [];
  const calls = [];
  for (let id = 100; id < 100 + CALLS; id++) {
    if (id % 10 === 5) polls.push(send(`${url}/records/13`));
    const began = performance.now();
    calls.push(send(`${url}/records/${id}`).then(({ ok }) => ({ ok, ms: performance.now() - began })));
    await sleep(10);
  }
  const outcomes = await Promise.all(calls);
  return {
    polls: (await Promise.all(polls)).length,
    failed: outcomes.filter(({ ok }) => !ok).length,
    slowest: Math.round(Math.max(...outcomes.map(({ ms }) => ms))),
  };
}
const beside = await besideBrokenRecord();

const stop = () => server.close().closeAllConnections();
const send = limitFetch({ concurrency: 5 });
const outage = [];
send.queue
  .on('down', () => outage.push(`down with ${send.queue.size} calls held`))
  .on('up', ({ duration }) => outage.push(`up after ${(duration / 1000).toFixed(1)} s`))
  .on('success', async () => {
    if (send.queue.stats().succeeded !== CALLS / 4) return;
    stop();
    await sleep(3000);
    server.listen(Number(new URL(url).port), '127.0.0.1');
  });
const through = await Promise.allSettled(Array.from({ length: CALLS }, () => send(`${url}/health`)));
const lost = through.filter((call) => call.status === 'rejected' || !call.value.ok).length;
stop();

const row = (/** @type {unknown[]} */ ...cells) =>
  console.log(
    cells
      .map((cell) => `${cell}`.padEnd(17))
      .join('')
      .trimEnd(),
  );
row('Server', 'Policy', 'maxTransit', 'Refused', 'Pace');
for (const run of results) row(run.server, run.policy.name, run.maxTransit || 'none', run.refusals, run.pace);

const refusals = results.reduce((sum, run) => sum + (run.isRight ? run.refusals : 0), 0);
console.log(`\nWith maxTransit and a policy that fits, to each server:\nCalls made: ${CALLS}\nRefusals:   ${refusals}`);

console.log('\nThrough limitFetch, with no limit given:');
row('Server', 'Finished', 'Refused', 'Seconds');
for (const run of learned) row(run.server, run.finished, run.refusals, run.seconds);

console.log(
  `\nThrough a server that is stopped for 3 s: ${outage.join(', ')}\nCalls made: ${CALLS}\nCalls lost: ${lost}`,
);
console.log(`\nBeside ${beside.polls} calls for a record that always answers 502:`);
console.log(`Healthy calls: ${CALLS}\nFailed:        ${beside.failed}\nSlowest:       ${beside.slowest} ms`);
process.exitCode = refusals + lost + beside.failed === 0 && learned.every(({ finished }) => finished === CALLS) ? 0 : 1;
