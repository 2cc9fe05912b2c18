// Shows `batch`: 5,000 texts are embedded in few requests, and a bad text fails alone.
import { once } from 'node:events';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { batch, weightedWindow } from 'paceline';
import { createHttpQueue } from 'paceline/http';

const [MAX_TEXTS, MAX_TOKENS] = [100, 8000];
const RATE = { limit: 10, interval: 500 };
const texts = Array.from({ length: 5000 }, (_, n) => (n % 1000 === 500 ? '' : 'word '.repeat(20 + (n % 130))));
const tokensIn = (/** @type {string} */ text) => text.length / 5;

// A stand-in for the model. It refuses a request that comes too soon or is too large, and cannot embed an empty text.
let refusals = 0;
const refuse = (_request, response) => {
  refusals++;
  response.sendStatus(429);
};
const server = express()
  .use(rateLimit({ limit: RATE.limit, windowMs: RATE.interval, legacyHeaders: false, handler: refuse }), express.json())
  .post('/embed', (request, response) => {
    if (request.body.length > MAX_TEXTS || tokensIn(request.body.join('')) > MAX_TOKENS)
      return refuse(request, response);
    response.json(request.body.map((text) => (text ? { vector: [text.length] } : { error: 'The text is empty' })));
  })
  .listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());

// The server shares this process, whose pauses a narrower allowance might not cover.
const api = createHttpQueue({ limits: [weightedWindow(RATE)], maxTransit: '1s', idempotent: true });

const embed = batch(
  api,
  async (/** @type {string[]} */ some, { signal }) => {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(`http://127.0.0.1:${port}/embed`, {
      method: 'POST',
      headers,
      body: JSON.stringify(some),
      signal,
    });
    // The queue judges what is thrown, and tries again after a refusal.
    if (!response.ok) throw Object.assign(new Error(`The model answered ${response.status}`), { response });
    const replies = /** @type {{ vector?: number[], error?: string }[]} */ (await response.json());
    return replies.map(({ vector, error }) => vector ?? new Error(error));
  },
  { maxSize: MAX_TEXTS, maxCost: { tokens: MAX_TOKENS }, cost: (text) => ({ tokens: tokensIn(text) }) },
);

console.log(
  `${texts.length} texts, at most ${MAX_TEXTS} and ${MAX_TOKENS} tokens a request, ${RATE.limit} requests per ${RATE.interval} ms`,
);
let [done, failed] = [0, 0];
await Promise.all(
  texts.map(async (text, index) => {
    await embed(text).catch((error) => {
      failed++;
      console.log(`Text ${index}: ${error.message}`);
    });
    if (++done % 500 > 0) return;
    const eta = ((api.inspect().etaMs ?? 0) / 1000).toFixed(1);
    console.log(`[${'#'.repeat(done / 125).padEnd(40)}] ${done}/${texts.length}, ETA ${eta} s`);
  }),
);
server.close().closeAllConnections();
console.log(
  `In ${api.stats().succeeded} requests: ${done - failed} embedded, ${failed} failed alone, ${refusals} refusals`,
);
