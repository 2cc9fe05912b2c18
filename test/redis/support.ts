import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Cluster, Redis } from 'ioredis';
import { createClient, createCluster } from 'redis';
import { onTestFinished } from 'vitest';

const host = '127.0.0.1';
const quiet = (client) => client.on('error', () => {});

async function ready(client) {
  onTestFinished(() => client.disconnect());
  await once(quiet(client), 'ready');
  return client;
}

async function connected(client) {
  onTestFinished(() => client.destroy());
  await quiet(client).connect();
  return client;
}

/** Both clients, connected until the end of the running test. */
export const clients = [
  {
    name: 'ioredis',
    open: (port) => ready(new Redis({ host, port })),
    openCluster: (ports) => ready(new Cluster(ports.map((port) => ({ host, port })))),
  },
  {
    name: 'node-redis',
    open: (port) => connected(createClient({ socket: { host, port } })),
    openCluster: (ports) => connected(createCluster({ rootNodes: ports.map((port) => ({ socket: { host, port } })) })),
  },
];

export const uniqueName = () => randomUUID();

/** The client, with `around(call, request)` around each script call that reaches Redis. */
export function intercepted(client, around) {
  const wrap =
    (method) =>
    (...args) =>
      around(() => client[method](...args), JSON.parse(args.at(-1).arguments?.[0] ?? args.at(-1)));
  const sha = client.evalSha ? 'evalSha' : 'evalsha';
  return { eval: wrap('eval'), [sha]: wrap(sha) };
}

/** A relay in front of Redis, whose connections can be cut. */
export async function startRelay(port) {
  const sockets = new Set();
  let swallows = false;
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  const server = createServer((inner) => {
    const outer = connect(port, host);
    for (const socket of [inner, outer]) sockets.add(quiet(socket));
    outer.on('close', () => inner.destroy());
    inner.pipe(outer);
    outer.on('data', (data) => {
      if (!swallows) return inner.write(data);
      swallows = false;
      cut();
    });
  }).listen(0, host);
  await once(server, 'listening');
  onTestFinished(() => {
    cut();
    server.close();
  });
  /** The next command runs, but the connection drops before its reply. */
  const loseNextReply = () => {
    swallows = true;
  };
  return { port: server.address().port, loseNextReply };
}

/** The client, on a Redis whose time is `timeOf()`: the script's one call of TIME is replaced. `around` gets each call. */
export function withTime(client, timeOf, around = (call) => call()) {
  const run = (script, ...args) => {
    const time = timeOf();
    const fixed = script.replace("redis.call('TIME')", `{ ${Math.floor(time / 1000)}, ${(time % 1000) * 1000} }`);
    return around(() => client.eval(fixed, ...args));
  };
  return { eval: run, [client.evalSha ? 'evalSha' : 'evalsha']: () => Promise.reject(new Error('NOSCRIPT')) };
}
