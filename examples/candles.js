// Shows retries and priorities by group: timers for five time frames feed one queue. A day passes in 3 seconds.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { createQueue, slidingWindow } from 'paceline';

const MINUTE = 3000 / 1440;

// A missed 5m candle is soon replaced by the next, while a missed daily one is worth several more tries.
const frames = {
  '5m': { minutes: 5, retries: 0 },
  '15m': { minutes: 15, retries: 1 },
  '1h': { minutes: 60, retries: 2 },
  '4h': { minutes: 240, retries: 3 },
  '1d': { minutes: 1440, retries: 5 },
};

// An exchange that allows 40 requests per 250 ms, and fails every seventh.
let requests = 0;
const server = express()
  .use(rateLimit({ limit: 40, windowMs: 250 }))
  .get('/candle/:frame', (_request, response) =>
    ++requests % 7 ? response.json({ close: 100 + Math.random() }) : response.sendStatus(500),
  )
  .listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());

const queue = createQueue({
  limits: [slidingWindow({ limit: 40, interval: 250 })],
  maxTransit: '1s',
  retry: { delay: 20 },
});

async function fetchCandle(frame) {
  const response = await fetch(`http://127.0.0.1:${port}/candle/${frame}`);
  const body = await response.text();
  if (!response.ok) throw new Error(`${response.status}`);
  return JSON.parse(body);
}

let refusals = 0;
const countRefusal = ({ error }) => {
  if (error.message === '429') refusals++;
};
queue.on('retry', countRefusal).on('failure', countRefusal);

async function feed([frame, { minutes, retries }]) {
  for (let passed = 0; passed < 1440; passed += minutes) {
    await sleep(minutes * MINUTE);
    queue.submit(() => fetchCandle(frame), { key: frame, retry: retries, priority: minutes });
  }
}

console.log('The exchange fails every seventh request on purpose. The longer a frame, the more retries it gets.');
await Promise.all(Object.entries(frames).map(feed));
await queue.whenDrained();
server.close().closeAllConnections();

for (const [key, { retries }] of Object.entries(frames)) {
  const { succeeded, retried, failed } = queue.stats({ key });
  const skipped = failed > 0 ? `, ${failed} skipped since the next one comes soon` : '';
  console.log(
    `${key.padStart(3)}, with ${retries} retries each: ${succeeded} fetched, ${retried} tried again${skipped}`,
  );
}
const { succeeded, failed } = queue.stats();
console.log(`${succeeded + failed} candles asked for, ${refusals} refusals`);
