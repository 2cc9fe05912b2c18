// Shows costs: prompts under a request limit and a token limit, with each cost corrected, a progress bar and an ETA.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { slidingWindow } from 'paceline';
import { createHttpQueue } from 'paceline/http';

const REQUESTS_PER_SECOND = 25;
const TOKENS_PER_SECOND = 4000;
const MAX_REPLY = 400;
const prompts = Array.from({ length: 80 }, (_, n) => `Summarise chapter ${n + 1} of the book.`);

// A stand-in for the model. It counts the tokens that a call really used.
let usage = [];
let refusals = 0;
const refuse = (_request, response) => {
  refusals++;
  response.sendStatus(429);
};
const server = express()
  .use(rateLimit({ limit: REQUESTS_PER_SECOND, windowMs: 1000, handler: refuse }), express.text())
  .post('/complete', async (request, response) => {
    const tokens = request.body.length + Math.ceil(Math.random() * MAX_REPLY);
    usage = [...usage.filter(({ at }) => at > performance.now() - 1000), { at: performance.now(), tokens }];
    if (usage.reduce((sum, call) => sum + call.tokens, 0) > TOKENS_PER_SECOND) return refuse(request, response);
    await sleep(60);
    response.set('x-tokens-used', `${tokens}`).send('It was good.');
  })
  .listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());

const queue = createHttpQueue({
  idempotent: true,
  limits: [
    slidingWindow({ limit: REQUESTS_PER_SECOND, interval: '1s' }),
    slidingWindow({ limit: TOKENS_PER_SECOND, interval: '1s', unit: 'tokens' }),
  ],
});

const complete = queue.wrap(
  async ({ signal, setCost }, /** @type {string} */ prompt) => {
    const response = await fetch(`http://127.0.0.1:${port}/complete`, { method: 'POST', body: prompt, signal });
    // What was reserved and not used goes to the next prompts at once.
    if (response.ok) setCost({ tokens: Number(response.headers.get('x-tokens-used')) });
    return response;
  },
  { context: true, cost: (prompt) => ({ tokens: prompt.length + MAX_REPLY }) },
);

queue.on('success', () => {
  const done = queue.stats().succeeded;
  // By the reserved costs, so refunds can only bring the end closer.
  const eta = (queue.inspect().etaMs ?? 0) / 1000;
  const line = `[${'#'.repeat(done / 2).padEnd(prompts.length / 2)}] ${done}/${prompts.length}, ETA ${eta.toFixed(1)} s`;
  if (process.stdout.isTTY) process.stdout.write(`\r${line}${done === prompts.length ? '\n' : ''}`);
  else if (done % 10 === 0) console.log(line);
});

console.log(`${prompts.length} prompts, at ${REQUESTS_PER_SECOND} requests and ${TOKENS_PER_SECOND} tokens a second`);
const answers = await Promise.all(prompts.map(async (prompt) => (await complete(prompt)).text()));
server.close().closeAllConnections();
console.log(`${answers.length} answers, ${refusals} refusals`);
