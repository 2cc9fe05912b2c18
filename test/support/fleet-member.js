// One process of a fleet. It says when it is ready, starts its tasks on the word, and sends their start times.
import { once } from 'node:events';
import { Redis } from 'ioredis';
import { concurrency, createQueue, slidingWindow } from 'paceline';
import { sharedLimits } from 'paceline/redis';
import { createClient } from 'redis';
import { machineNow } from './windows.js';

const { port, file, postgres, name, useNodeRedis, rate, tasks, lease, clockError = 0 } = JSON.parse(process.argv[2]);
const realNow = Date.now;
Date.now = () => realNow() + clockError;

async function connect() {
  if (file) {
    const [{ default: Database }, sqlite] = await Promise.all([import('libsql'), import('paceline/sqlite')]);
    return { shared: sqlite.sharedLimits({ db: new Database(file), name, lease }) };
  }
  if (postgres) {
    const [{ default: pg }, entry] = await Promise.all([import('pg'), import('paceline/postgres')]);
    const pool = new pg.Pool(postgres);
    await pool.query('SELECT 1');
    return { client: { quit: () => pool.end() }, shared: entry.sharedLimits({ client: pool, name, lease }) };
  }
  const address = { host: '127.0.0.1', port };
  const client = useNodeRedis ? await createClient({ socket: address }).connect() : new Redis(address);
  await client.ping();
  return { client, shared: sharedLimits({ client, name, lease }) };
}

const { client, shared } = await connect();
const queue = createQueue({
  limits: [rate ? slidingWindow(rate) : concurrency(1)],
  shared,
});

if (rate) {
  process.send('ready');
  await once(process, 'message');
  const starts = await queue.pushAll(Array(tasks).fill(machineNow));
  await queue.close();
  await client?.quit();
  process.send(starts, () => process.disconnect());
} else {
  await queue.acquire();
  process.send('holding');
}
