import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import Database from 'libsql';
import { concurrency, createQueue, slidingWindow, spacing } from '../dist/index.js';
import * as postgres from '../dist/postgres.js';
import { sharedLimits } from '../dist/redis.js';
import * as sqlite from '../dist/sqlite.js';
import { startChild } from '../test/support/children.js';
import { runFleet } from '../test/support/fleet.js';
import { addressOf, newPool, startPostgres } from '../test/support/postgres.js';
import { startRedis } from '../test/support/programs.js';
import { busiestWindow } from '../test/support/windows.js';
import { median, percent, table } from './report.js';

const { port, stop } = await startRedis();
const database = await startPostgres();
const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
let files = 0;
const newFile = () => join(folder, `${++files}.db`);

const fleetRow = table('Four processes sharing 50 per 500 ms', 'Database', 'Starts', 'Most in any window', 'Pace');
const homes = { Redis: { port }, PostgreSQL: { postgres: addressOf(database.port) }, SQLite: { file: newFile() } };
for (const [store, home] of Object.entries(homes)) {
  const starts = (await runFleet({ ...home, name: 'fleet', rate: { limit: 50, interval: 500 }, tasks: 250 })).flat();
  const ideal = (starts.length / 50 - 1) * 500;
  fleetRow(
    store,
    starts.length,
    busiestWindow(starts, 500),
    percent(ideal / (Math.max(...starts) - Math.min(...starts))),
  );
}

const names = [
  ...['Redis', 'PostgreSQL', 'SQLite', 'SQLite with no pragma'].flatMap((store) => [
    `paceline on ${store}`,
    `paceline on ${store}, one task at a time`,
  ]),
  'Bottleneck on Redis',
  'rate-limiter-flexible on Redis',
  'rate-limiter-flexible on PostgreSQL',
  'rate-limiter-flexible on SQLite',
];
const runs = Object.fromEntries(names.map((name) => [name, []]));
for (const name of [...names, ...names, ...names]) {
  const { messages, exited } = startChild(new URL('shared-starts.js', import.meta.url), {
    name,
    port,
    postgresPort: database.port,
    file: newFile(),
  });
  await exited;
  runs[name].push(messages[0]);
}
const row = table('Granted starts (medians of 3)', 'Limiter', 'Per second', "Redis's CPU time for each");
for (const name of names) {
  const [rate, cpu] = ['rate', 'cpu'].map((figure) => Math.round(median(runs[name].map((run) => run[figure]))));
  row(name, rate.toLocaleString('en'), name.includes('Redis') ? `${cpu} µs` : '');
}

const loadRow = table('Under other loads', 'Load', 'Figure');
const client = new Redis({ host: '127.0.0.1', port });
const onRedis = (name, options, link = client) =>
  createQueue({ ...options, shared: sharedLimits({ client: link, name }) });
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** The share of ten seconds that Redis spends in scripts. */
async function busy() {
  await client.config('RESETSTAT');
  await sleep(10_000);
  return `Redis is ${percent(Number(/evalsha:calls=\d+,usec=(\d+)/.exec(await client.info('commandstats'))[1]) / 1e7)} busy`;
}

const [holder, waiter] = times(2, () => onRedis('slots', { perKey: () => [concurrency(1)] }));
const permits = await Promise.all(times(5000, (key) => holder.acquire({ key })));
times(5000, (key) => waiter.take({ key }));
await sleep(3000);
loadRow('5,000 keys each hold a slot, and another queue waits for each', await busy());
waiter.clear();
for (const permit of permits) permit.release();
await Promise.all([holder.close(), waiter.close()]);

const llm = onRedis('llm', { limits: [slidingWindow({ limit: 1e9, interval: '1m' })] });
const pushing = setInterval(
  () => times(3, () => llm.submit(({ setCost }) => sleep(12_000).then(() => setCost(6)), { cost: 10 })),
  20,
);
await sleep(12_000);
loadRow('150 calls a second of 12 s each, which all correct their cost', await busy());
clearInterval(pushing);
await llm.close();

const slowly =
  (method) =>
  (...args) =>
    sleep(10)
      .then(() => client[method](...args))
      .then((reply) => sleep(10, reply));
const spaced = onRedis(
  'far',
  { limits: [spacing({ interval: 10 })] },
  { eval: slowly('eval'), evalsha: slowly('evalsha') },
);
const starts = await spaced.pushAll(times(101, () => () => performance.now()));
loadRow(
  '`spacing` at 100 a second, with 21 ms to Redis',
  `${Math.round(100_000 / (starts[100] - starts[0]))} a second`,
);
await spaced.close();

/** The µs of one start at a time, after this many charges that are spread over the window. */
async function startAfter(charges) {
  const shared = sqlite.sharedLimits({ db: new Database(':memory:'), name: 'long' });
  const queue = createQueue({ limits: [slidingWindow({ limit: 1e9, interval: '1h' })], shared });
  for (let done = 0; done < charges; done += charges / 100) await Promise.all(times(charges / 100, () => queue.take()));
  const began = performance.now();
  for (let count = 0; count < 100; count++) await queue.take();
  return performance.now() - began;
}
await startAfter(10_000);
const ratios = [];
while (ratios.length < 3) ratios.push((await startAfter(100_000)) / (await startAfter(100)));
loadRow('A start on SQLite after 100,000 charges, against one after 100', `${median(ratios).toFixed(1)} times as long`);

/** Gives a function that times starts, one at a time, in a database of its own with so many keys. */
async function withKeys(count) {
  const admin = newPool(database.port);
  await admin.query(`CREATE DATABASE keys${count}`);
  await admin.end();
  const pool = newPool(database.port, { database: `keys${count}` });
  const shared = postgres.sharedLimits({ client: pool, name: 'keys', timeout: '10s' });
  const queue = createQueue({ perKey: () => [slidingWindow({ limit: 1e9, interval: '1h' })], shared });
  for (let done = 0; done < count; done += 100) await Promise.all(times(100, (n) => queue.take({ key: done + n })));
  return async () => {
    const began = performance.now();
    for (let n = 0; n < 300; n++) await queue.take({ key: (n * 7919) % count });
    await queue.whenDrained();
    return performance.now() - began;
  };
}
const [ofMany, ofFew] = [await withKeys(100_000), await withKeys(100)];
const keyRatios = [];
while (keyRatios.length < 5) keyRatios.push((await ofMany()) / (await ofFew()));
loadRow(
  'A start on PostgreSQL with 100,000 keys, against one with 100',
  `${median(keyRatios).toFixed(1)} times as long`,
);

await database.stop();
client.disconnect();
await stop();
rmSync(folder, { recursive: true });
