// A crawler over `map`, with limits for each host and a cap on the whole.
import { once } from 'node:events';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { concurrency, createQueue, slidingWindow } from 'paceline';

// Three sites of 30 pages, each of which allows 10 requests per 500 ms.
const origins = [];
const servers = await Promise.all(
  [0, 1, 2].map(async (site) => {
    const server = express()
      .use(rateLimit({ limit: 10, windowMs: 500 }))
      .get('/:page', (request, response) => {
        const page = Number(request.params.page);
        const children = [2 * page, 2 * page + 1].filter((child) => child <= 30);
        response.json([...children.map((child) => `${origins[site]}/${child}`), `${origins[(site + 1) % 3]}/1`]);
      })
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
    origins[site] = `http://127.0.0.1:${server.address().port}`;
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

let visited = 0;
discover(`${origins[0]}/1`);
for await (const links of queue.map(readable, visit, { key: (url) => new URL(url).host, ordered: false, ahead: 100 })) {
  links.forEach(discover);
  if (++visited === seen.size) frontier.close();
}

for (const server of servers) server.close().closeAllConnections();
for (const origin of origins) console.log(`${origin}: ${queue.stats({ key: new URL(origin).host }).succeeded} pages`);
console.log(`${visited} pages in all`);
