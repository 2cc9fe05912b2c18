// Shows limits for each key: a crawler over `map` keeps to each host's limit, and a host that waits holds up no other.
import { once } from 'node:events';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { concurrency, createQueue, slidingWindow } from 'paceline';

// Three sites of 30 pages, each of which allows 10 requests per 500 ms.
const origins = [];
const arrivals = new Map();
const servers = await Promise.all(
  [0, 1, 2].map(async (site) => {
    const server = express()
      .use(rateLimit({ limit: 10, windowMs: 500 }))
      .get('/:page', (request, response) => {
        arrivals.set(origins[site], [...(arrivals.get(origins[site]) ?? []), performance.now()]);
        const page = Number(request.params.page);
        const children = [2 * page, 2 * page + 1].filter((child) => child <= 30);
        response.json([...children.map((child) => `${origins[site]}/${child}`), `${origins[(site + 1) % 3]}/1`]);
      })
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
    const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
    origins[site] = `http://127.0.0.1:${port}`;
    return server;
  }),
);

const queue = createQueue({
  concurrency: 8,
  perKey: () => [slidingWindow({ limit: 10, interval: 500 }), concurrency(2)],
  maxTransit: '1s',
  timeout: '5s',
});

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

console.log('Crawling three sites of 30 pages, each of which allows 10 requests per 500 ms');
const watching = setInterval(() => {
  for (const origin of origins) {
    const { size, blockedBy } = queue.inspect({ key: new URL(origin).host });
    if (blockedBy?.ms) console.log(`${origin}: ${size} pages wait ${blockedBy.ms} ms for its ${blockedBy.limit?.kind}`);
  }
}, 400);

let visited = 0;
discover(`${origins[0]}/1`);
for await (const links of queue.map(readable, visit, { key: (url) => new URL(url).host, ordered: false, ahead: 100 })) {
  links.forEach(discover);
  if (++visited === seen.size) frontier.close();
}

clearInterval(watching);
for (const server of servers) server.close().closeAllConnections();
const inWindow = (times) => times.map((from) => times.filter((at) => at >= from && at < from + 500).length);
const busiest = Math.max(...[...arrivals.values()].flatMap(inWindow));
console.log(`${visited} pages in all, and at most ${busiest} from one site in any 500 ms`);
