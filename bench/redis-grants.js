// One limiter on Redis under a limit that never binds, in a process of its own. Sends its grants per second.
import { Redis } from 'ioredis';

const { name, port } = JSON.parse(process.argv[2]);
const client = new Redis({ host: '127.0.0.1', port });
const [limit, id] = [1e9, `bench-${process.pid}`];

const paceline = (options) => async () => {
  const [core, { sharedLimits }] = await Promise.all([import('../dist/index.js'), import('../dist/redis.js')]);
  const limits = [core.slidingWindow({ limit, interval: '1s' })];
  const queue = core.createQueue({ limits, shared: sharedLimits({ client, name: id }), ...options });
  return () => queue.push(() => {});
};

const limiters = {
  paceline: paceline({}),
  'paceline, one task at a time': paceline({ concurrency: 1 }),
  async Bottleneck() {
    const { default: Bottleneck } = await import('bottleneck');
    const connection = new Bottleneck.IORedisConnection({ client, Redis });
    const limiter = new Bottleneck({ id, connection, datastore: 'ioredis', reservoir: limit });
    return () => limiter.schedule(() => {});
  },
  async 'rate-limiter-flexible'() {
    const { RateLimiterRedis } = await import('rate-limiter-flexible');
    const limiter = new RateLimiterRedis({ storeClient: client, points: limit, duration: 1 });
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
