import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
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
  onTestFinished(() => client.isOpen && client.destroy());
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

/** The client, on a Redis whose time is `timeOf()`: the script's one call of TIME is replaced. `around` gets each call. */
export function withTime(client, timeOf, around = (call) => call()) {
  const run = (script, ...args) => {
    const time = timeOf();
    const fixed = script.replace("redis.call('TIME')", `{ ${Math.floor(time / 1000)}, ${(time % 1000) * 1000} }`);
    return around(() => client.eval(fixed, ...args));
  };
  return { eval: run, [client.evalSha ? 'evalSha' : 'evalsha']: () => Promise.reject(new Error('NOSCRIPT')) };
}
