// Shows shared limits: three processes keep to one limit between them. It starts the redis-server on the PATH, or
// uses PostgreSQL if given its address: node examples/fleet.js postgres://user@127.0.0.1/db
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { Redis } from 'ioredis';
import { createQueue, slidingWindow } from 'paceline';
import * as postgres from 'paceline/postgres';
import * as redis from 'paceline/redis';
import pg from 'pg';

function connect(address) {
  const name = 'example-api';
  if (address.startsWith('redis:')) {
    const client = new Redis(address);
    return { shared: redis.sharedLimits({ client, name }), disconnect: () => client.quit() };
  }
  const client = new pg.Pool({ connectionString: address });
  return { shared: postgres.sharedLimits({ client, name }), disconnect: () => client.end() };
}

async function work(address, url) {
  const { shared, disconnect } = connect(address);
  const queue = createQueue({
    limits: [slidingWindow({ limit: 20, interval: 500 })],
    maxTransit: '1s',
    shared,
  });
  await queue.pushAll(Array.from({ length: 40 }, () => async () => (await fetch(url)).text()));
  // Before the client goes, so that the database hears of the last calls.
  await queue.close();
  await disconnect();
}

async function startRedis() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const port = `${/** @type {import('node:net').AddressInfo} */ (probe.address()).port}`;
  await once(probe.close(), 'close');
  const server = spawn('redis-server', ['--port', port, '--bind', '127.0.0.1', '--save', '']);
  await new Promise((resolve, reject) => {
    server.on('error', () => reject(new Error('This example needs Redis: apt-get install redis-server')));
    server.stdout.on('data', (line) => line.includes('Ready to accept') && resolve(undefined));
  });
  return { address: `redis://127.0.0.1:${port}`, stop: () => server.kill() };
}

async function lead(address) {
  console.log('Three processes send 40 calls each to a server that allows 20 per 500 ms in all');
  const database = address ? { address, stop() {} } : await startRedis();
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
  await Promise.all([1, 2, 3].map(() => once(fork(new URL(import.meta.url), [database.address, url]), 'exit')));
  server.close();
  database.stop();
  console.log(
    `${statuses.length} calls from 3 processes, ${statuses.filter((status) => status === 429).length} refusals`,
  );
}

await (process.argv.length > 3 ? work(process.argv[2], process.argv[3]) : lead(process.argv[2]));
