import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import fastifyRateLimit from '@fastify/rate-limit';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import fastify from 'fastify';

export async function serve(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const stop = () => server.close().closeAllConnections();
  return { server, url: `http://127.0.0.1:${server.address().port}`, stop };
}

export function startExpress(options) {
  return serve(
    express()
      .use(rateLimit({ limit: 20, windowMs: 1000, ...options }))
      .use((_request, response) => response.end('ok')),
  );
}

async function startFastify() {
  const app = fastify({ forceCloseConnections: true });
  await app.register(fastifyRateLimit, { max: 20, timeWindow: 1000 });
  app.get('/', () => 'ok');
  return { url: await app.listen({ port: 0, host: '127.0.0.1' }), stop: () => app.close() };
}

/** A server with no limit, whose calls take `ms`. */
export const startSlowServer = (ms) => serve((_request, response) => setTimeout(() => response.end('ok'), ms));

/** Servers that allow 20 a second, and say so in their headers. */
export const reportingServers = {
  'express-rate-limit, legacy headers': () => startExpress({}),
  'express-rate-limit, draft 6': () => startExpress({ standardHeaders: 'draft-6', legacyHeaders: false }),
  'express-rate-limit, draft 7': () => startExpress({ standardHeaders: 'draft-7', legacyHeaders: false }),
  'express-rate-limit, draft 8': () => startExpress({ standardHeaders: 'draft-8', legacyHeaders: false }),
  '@fastify/rate-limit': startFastify,
};

/** A `fetch` that spends 0-40 ms on its way, and notes each answer. */
export function jitteryFetch() {
  const answers = [];
  const send = async (...args) => {
    await sleep(Math.random() * 40);
    const response = await fetch(...args);
    answers.push({ ok: response.ok, at: performance.now() });
    return response;
  };
  return Object.assign(send, { answers });
}

/** Makes all of the calls at once, and gives their statuses. */
export function callMany(send, url, count = 200) {
  return Promise.all(
    Array.from({ length: count }, async () => {
      const response = await send(url);
      await response.arrayBuffer();
      return response.status;
    }),
  );
}
