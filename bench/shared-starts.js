// One limiter on Redis, PostgreSQL or SQLite under a limit that never binds, in a process of its own. Sends its grants per second.
import { Redis } from 'ioredis';
import Database from 'libsql';
import { newPool } from '../test/support/postgres.js';

const { name, port, postgresPort, file } = JSON.parse(process.argv[2]);
const client = new Redis({ host: '127.0.0.1', port });
const [limit, id] = [1e9, `bench-${process.pid}`];

function openFile(pragmas) {
  const db = new Database(file);
  db.exec(pragmas);
  return db;
}
const WAL = 'PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL';

const homes = {
  redis: () => ({ client }),
  postgres: () => ({ client: newPool(postgresPort) }),
  sqlite: (pragmas) => ({ db: openFile(pragmas) }),
};

const paceline = (store, options, pragmas) => async () => {
  const [core, { sharedLimits }] = await Promise.all([import('../dist/index.js'), import(`../dist/${store}.js`)]);
  const home = homes[store](pragmas);
  const limits = [core.slidingWindow({ limit, interval: '1s' })];
  const queue = core.createQueue({ limits, shared: sharedLimits({ ...home, name: id }), ...options });
  return () => queue.push(() => {});
};

const limiters = {
  'paceline on Redis': paceline('redis', {}),
  'paceline on Redis, one task at a time': paceline('redis', { concurrency: 1 }),
  'paceline on PostgreSQL': paceline('postgres', {}),
  'paceline on PostgreSQL, one task at a time': paceline('postgres', { concurrency: 1 }),
  'paceline on SQLite': paceline('sqlite', {}, WAL),
  'paceline on SQLite, one task at a time': paceline('sqlite', { concurrency: 1 }, WAL),
  'paceline on SQLite with no pragma': paceline('sqlite', {}, ''),
  'paceline on SQLite with no pragma, one task at a time': paceline('sqlite', { concurrency: 1 }, ''),
  async 'Bottleneck on Redis'() {
    const { default: Bottleneck } = await import('bottleneck');
    const connection = new Bottleneck.IORedisConnection({ client, Redis });
    const limiter = new Bottleneck({ id, connection, datastore: 'ioredis', reservoir: limit });
    return () => limiter.schedule(() => {});
  },
  async 'rate-limiter-flexible on Redis'() {
    const { RateLimiterRedis } = await import('rate-limiter-flexible');
    const limiter = new RateLimiterRedis({ storeClient: client, points: limit, duration: 1 });
    return () => limiter.consume(id);
  },
  async 'rate-limiter-flexible on PostgreSQL'() {
    const { RateLimiterPostgres } = await import('rate-limiter-flexible');
    const options = { storeClient: newPool(postgresPort), storeType: 'pool', points: limit, duration: 1 };
    const limiter = await new Promise((resolve, reject) => {
      const made = new RateLimiterPostgres(options, (error) => (error ? reject(error) : resolve(made)));
    });
    return () => limiter.consume(id);
  },
  async 'rate-limiter-flexible on SQLite'() {
    const { RateLimiterSQLite } = await import('rate-limiter-flexible');
    const options = {
      storeClient: openFile(WAL),
      storeType: 'better-sqlite3',
      tableName: 'counts',
      points: limit,
      duration: 1,
    };
    const limiter = await new Promise((resolve, reject) => {
      const made = new RateLimiterSQLite(options, (error) => (error ? reject(error) : resolve(made)));
    });
    return () => limiter.consume(id);
  },
};

const grant = await limiters[name]();
const redisCpu = async () =>
  [...(await client.info('cpu')).matchAll(/^used_cpu_(?:sys|user):(.*)/gm)].reduce(
    (sum, [, seconds]) => sum + Number(seconds),
    0,
  );

/** Keeps 500 callers busy for this long. */
async function grantsPerSecond(ms) {
  const began = performance.now();
  let count = 0;
  const caller = async () => {
    for (; performance.now() - began < ms; count++) await grant();
  };
  await Promise.all(Array.from({ length: 500 }, caller));
  return { count, rate: (1000 * count) / (performance.now() - began) };
}

await grantsPerSecond(500);
const cpuBefore = await redisCpu();
const { count, rate } = await grantsPerSecond(3000);
process.send({ rate, cpu: (1e6 * ((await redisCpu()) - cpuBefore)) / count }, () => process.exit());
