// A batch of prompts under a request limit and a token limit, with corrected costs, a progress bar and an ETA.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { createQueue, RetryAfterError, slidingWindow } from 'paceline';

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
    response.json({ text: 'It was good.', usage: { tokens } });
  })
  .listen(0, '127.0.0.1');
await once(server, 'listening');

const queue = createQueue({
  limits: [
    slidingWindow({ limit: REQUESTS_PER_SECOND, interval: '1s' }),
    slidingWindow({ limit: TOKENS_PER_SECOND, interval: '1s', unit: 'tokens' }),
  ],
  maxTransit: '1s',
  retry: 3,
});

function complete(prompt) {
  const work = async ({ signal, setCost }) => {
    const response = await fetch(`http://127.0.0.1:${server.address().port}/complete`, {
      method: 'POST',
      body: prompt,
      signal,
    });
    if (response.status === 429) throw new RetryAfterError('1s');
    const reply = await response.json();
    // What was reserved and not used goes to the next prompts at once.
    setCost({ tokens: reply.usage.tokens });
    return reply.text;
  };
  return queue.push(work, { cost: { tokens: prompt.length + MAX_REPLY } });
}

queue.on('success', () => {
  const done = queue.stats().succeeded;
  // By the reserved costs, so refunds can only bring the end closer.
  const eta = queue.size > 0 ? queue.estimate() / 1000 : 0;
  const line = `[${'#'.repeat(done / 2).padEnd(prompts.length / 2)}] ${done}/${prompts.length}, ETA ${eta.toFixed(1)} s at most`;
  if (process.stdout.isTTY) process.stdout.write(`\r${line}${done === prompts.length ? '\n' : ''}`);
  else if (done % 10 === 0) console.log(line);
});

const answers = await Promise.all(prompts.map(complete));
server.close().closeAllConnections();
console.log(`${answers.length} answers, ${refusals} refusals`);
