// Shows limits for each key: a crawler over `map` keeps to each host's limit, and a host that waits holds up no other.
// A host that is dead or hangs is soon given up.
import { once } from 'node:events';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { adaptive, concurrency, slidingWindow } from 'paceline';
import { createHttpQueue } from 'paceline/http';

async function listen(app) {
  const server = app.listen(0, '127.0.0.1').unref();
  await once(server, 'listening');
  return `http://127.0.0.1:${/** @type {import('node:net').AddressInfo} */ (server.address()).port}`;
}

// Two broken sites, of which one drops each connection and one never answers.
const brokenRequests = [0, 0];
const brokenOrigins = await Promise.all(
  [0, 1].map((site) =>
    listen(
      express().use((request) => {
        brokenRequests[site]++;
        if (site === 0) request.socket.destroy();
      }),
    ),
  ),
);

// Three sites of 30 pages, each of which allows 10 requests per 500 ms.
const origins = [];
const arrivals = new Map();
for (const site of [0, 1, 2]) {
  origins[site] = await listen(
    express()
      .use(rateLimit({ limit: 10, windowMs: 500, legacyHeaders: false }))
      .get('/:page', (request, response) => {
        arrivals.set(origins[site], [...(arrivals.get(origins[site]) ?? []), performance.now()]);
        const page = Number(request.params.page);
        const children = [2 * page, 2 * page + 1].filter((child) => child <= 30);
        const pages = Array.from({ length: 30 }, (_, index) => index + 1);
        const dead = brokenOrigins.flatMap((origin) => pages.map((other) => `${origin}/${other}`));
        response.json([
          ...children.map((child) => `${origins[site]}/${child}`),
          `${origins[(site + 1) % 3]}/1`,
          ...dead,
        ]);
      }),
  );
}

const queue = createHttpQueue({
  idempotent: true,
  concurrency: 8,
  // A host that slows down under the load gets fewer requests at once.
  perKey: () => [
    slidingWindow({ limit: 10, interval: 500 }),
    adaptive(concurrency(2), { min: 1, max: 4, slowdown: 2 }),
  ],
  maxTransit: '1s',
  timeout: '2s',
  // A crawl has other hosts to go on with, so the pages of one that is down fail at once.
  outage: { wait: 0, after: 'reject' },
});
queue.on('down', ({ key }) => console.log(`${key} is down`));

async function visit(url, { signal }) {
  const response = await fetch(url, { signal });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return response.json();
}

// The frontier is a stream that the loop itself feeds.
const seen = new Set();
const { readable, writable } = new TransformStream();
const frontier = writable.getWriter();
function discover(url) {
  if (!seen.has(url)) frontier.write(url);
  seen.add(url);
}

console.log('Crawling three sites of 30 pages, each of which allows 10 requests per 500 ms, and two broken ones');
const watching = setInterval(() => {
  for (const origin of origins) {
    const { size, blockedBy } = queue.inspect({ key: new URL(origin).host });
    if (blockedBy?.ms) console.log(`${origin}: ${size} pages wait ${blockedBy.ms} ms for its ${blockedBy.limit?.kind}`);
  }
}, 400);

let [visited, failed] = [0, 0];
discover(`${origins[0]}/1`);
const key = (/** @type {string} */ url) => new URL(url).host;
for await (const page of queue.map(readable, visit, { key, ordered: false, ahead: 200, settled: true })) {
  if (page.status === 'rejected') failed++;
  else {
    visited++;
    page.value.forEach(discover);
  }
  if (visited + failed === seen.size) frontier.close();
}

clearInterval(watching);
const inWindow = (times) => times.map((from) => times.filter((at) => at >= from && at < from + 500).length);
const busiest = Math.max(...[...arrivals.values()].flatMap(inWindow));
console.log(`${visited} pages in all, and at most ${busiest} from one site in any 500 ms`);
console.log(`${failed} pages failed, for which a broken site got at most ${Math.max(...brokenRequests)} requests`);
