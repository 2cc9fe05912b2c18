// Shows shared limits: three processes keep to one limit between them. Needs redis-server on the PATH.
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { Redis } from 'ioredis';
import { createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/redis';

async function work(redisPort, url) {
  const client = new Redis({ host: '127.0.0.1', port: Number(redisPort) });
  const queue = createQueue({
    limits: [slidingWindow({ limit: 20, interval: 500 })],
    maxTransit: '1s',
    shared: sharedLimits({ client, name: 'example-api' }),
  });
  await queue.pushAll(Array.from({ length: 40 }, () => async () => (await fetch(url)).text()));
  // Before the client goes, so that Redis hears of the last calls.
  await queue.close();
  await client.quit();
}

async function startRedis() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const port = `${/** @type {import('node:net').AddressInfo} */ (probe.address()).port}`;
  await once(probe.close(), 'close');
  const redis = spawn('redis-server', ['--port', port, '--bind', '127.0.0.1', '--save', '']);
  await new Promise((resolve, reject) => {
    redis.on('error', () => reject(new Error('This example needs Redis: apt-get install redis-server')));
    redis.stdout.on('data', (line) => line.includes('Ready to accept') && resolve(undefined));
  });
  return { port, stop: () => redis.kill() };
}

async function lead() {
  console.log('Three processes send 40 calls each to a server that allows 20 per 500 ms in all');
  const redis = await startRedis();
  const statuses = [];
  const server = express()
    .use((_request, response, next) => {
      response.on('finish', () => statuses.push(response.statusCode));
      next();
    })
    .use(rateLimit({ limit: 20, windowMs: 500 }), (_request, response) => response.end('ok'))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  const url = `http://127.0.0.1:${port}/`;
  await Promise.all([1, 2, 3].map(() => once(fork(new URL(import.meta.url), [redis.port, url]), 'exit')));
  server.close();
  redis.stop();
  console.log(
    `${statuses.length} calls from 3 processes, ${statuses.filter((status) => status === 429).length} refusals`,
  );
}

await (process.argv.length > 2 ? work(process.argv[2], process.argv[3]) : lead());
