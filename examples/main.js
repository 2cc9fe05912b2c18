// The main job: 200 calls to a real rate-limited server, at its stated limit, with no refusal.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { slidingWindow, wrap } from 'paceline';

const CALLS = 200;
const LIMIT = 20;
const INTERVAL = 500;
const JITTER = 40;

const server = express()
  .get('/health', (_request, response) => response.end())
  .use(rateLimit({ limit: LIMIT, windowMs: INTERVAL }))
  .get('/', (_request, response) => response.end('ok'))
  .listen(0, '127.0.0.1');
await once(server, 'listening');
const url = `http://127.0.0.1:${server.address().port}/`;

async function callServer() {
  // Calls that leave evenly arrive unevenly, as on a real network.
  await sleep(Math.random() * JITTER);
  const response = await fetch(url);
  await response.text();
  return response.status;
}

const call = wrap(callServer, {
  limits: [slidingWindow({ limit: LIMIT, interval: INTERVAL })],
  maxTransit: '1s',
});

let refusals = 0;
call.queue.on('success', ({ result }) => {
  if (result === 429) refusals++;
  const done = call.queue.stats().succeeded;
  const line = `[${'#'.repeat(done / 5).padEnd(CALLS / 5)}] ${done}/${CALLS} calls, ${refusals} refused`;
  if (process.stdout.isTTY) process.stdout.write(`\r${line}${done === CALLS ? '\n' : ''}`);
  else if (done % LIMIT === 0) console.log(line);
});

// Loading fetch and opening connections is not part of the pace.
await Promise.all(Array.from({ length: LIMIT }, () => fetch(`${url}health`)));
console.log(`${CALLS} calls to a server that allows ${LIMIT} per ${INTERVAL} ms, each 0-${JITTER} ms on its way`);
const began = performance.now();
await Promise.all(Array.from({ length: CALLS }, () => call()));
const elapsed = performance.now() - began;
server.close();
server.closeAllConnections();

// With no delay on the way, the last batch could leave when its window opens.
const ideal = (CALLS / LIMIT - 1) * INTERVAL;
console.log(`Calls made: ${call.queue.stats().succeeded}`);
console.log(`Refusals:   ${refusals}`);
console.log(
  `Pace:       ${((100 * ideal) / elapsed).toFixed(1)}% of the ideal (${Math.round(elapsed)} ms against ${ideal} ms)`,
);
process.exitCode = refusals === 0 ? 0 : 1;
