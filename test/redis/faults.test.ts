import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { SharedLimitsError, sharedLimits } from '../../src/redis/index.js';
import { eventually, isMissing, startRedis } from '../support/programs.js';
import { startRelay } from '../support/relay.js';
import { clients } from './support.js';

describe.skipIf(isMissing('redis-server')).each(clients)('with $name', ({ open }) => {
  async function setUp(sharing = {}, limits = [slidingWindow({ limit: 10, interval: 100 }), concurrency(5)]) {
    const world = { redis: await startRedis(), errors: [] };
    onTestFinished(() => world.redis.stop());
    world.relay = await startRelay(world.redis.port);
    onTestFinished(world.relay.stop);
    world.client = await open(world.relay.port);
    world.cli = (...args) => execFileSync('redis-cli', ['-p', `${world.redis.port}`, ...args]);
    const shared = sharedLimits({ client: world.client, name: 'api', timeout: 300, lease: 900, ...sharing });
    world.queue = createQueue({ limits, shared, abortGrace: 100 }).on('error', (error) => world.errors.push(error));
    return world;
  }

  const faults = {
    'SCRIPT FLUSH': ({ cli }) => cli('script', 'flush'),
    FLUSHALL: ({ cli }) => cli('flushall'),
    'a connection that drops before a reply': ({ relay }) => relay.loseNextReply(),
    async 'a restart'(world) {
      await world.redis.stop();
      await eventually(() => world.errors.length > 0);
      world.redis = await startRedis(world.redis.port);
    },
    async 'a stalled server'({ redis, errors }) {
      redis.signal('SIGSTOP');
      await eventually(() => errors.length > 0);
      redis.signal('SIGCONT');
    },
  };

  for (const [name, strike] of Object.entries(faults)) {
    test(`each task runs once, in order, through ${name}`, async () => {
      const world = await setUp();
      const ran = [];
      const all = world.queue.pushAll(Array.from({ length: 60 }, (_, n) => () => ran.push(n) && sleep(5)));
      await eventually(() => ran.length >= 10);
      await strike(world);
      await all;
      await world.queue.close();
      expect(ran).toEqual(Array.from({ length: 60 }, (_, n) => n));
      for (const error of world.errors) expect(error).toBeInstanceOf(SharedLimitsError);
    });
  }

  test('the first task of a queue waits out NOREPLICAS', async () => {
    const { queue, cli, errors } = await setUp();
    cli('config', 'set', 'min-replicas-to-write', '1');
    const turn = queue.take();
    await eventually(() => errors.length > 0);
    cli('config', 'set', 'min-replicas-to-write', '0');
    await turn;
    expect(errors[0].message).toContain('NOREPLICAS');
    await queue.close();
  });

  test('tasks reject once the client is closed', async () => {
    const { queue, client } = await setUp();
    await queue.take().then(queue.whenDrained);
    await client.quit();
    await expect(queue.take()).rejects.toThrow('is closed');
  });

  test('a long key is not stored for each task', async () => {
    const { client, cli } = await setUp();
    const perKey = () => [slidingWindow({ limit: 1000, interval: '1h' })];
    const queue = createQueue({ perKey, shared: sharedLimits({ client, name: 'api', timeout: '5s' }) });
    await queue.pushAll(
      Array(50).fill(({ setCost }) => setCost(2)),
      { key: 'k'.repeat(10_000) },
    );
    await queue.close();
    const receipts = cli('hkeys', 'paceline:{api}:receipts').toString().trim().split('\n');
    expect([receipts.length, receipts.every(({ length }) => length < 100)]).toEqual([50, true]);
  });

  test('a running task keeps its slot past the lease, and takes it again after FLUSHALL', async () => {
    const { queue, client, cli } = await setUp({}, [concurrency(1)]);
    const other = createQueue({ limits: [concurrency(1)], shared: sharedLimits({ client, name: 'api' }) });
    const permit = await queue.acquire();
    await expect(other.take({ maxWait: 1500 })).rejects.toThrow('could not start');
    cli('flushall');
    await eventually(() => cli('keys', '*:held').includes('held'));
    await expect(other.take({ maxWait: 0 })).rejects.toThrow('could not start');
    permit.release();
    await other.take();
    await Promise.all([queue.close(), other.close()]);
  });

  test("with whenDown 'wait', nothing starts in an outage, and timeouts, aborts and close still work", async () => {
    const { queue, redis, errors } = await setUp();
    let hasStarted = false;
    const running = queue.push(
      () => {
        hasStarted = true;
        return new Promise(() => {});
      },
      { timeout: 500 },
    );
    await eventually(() => hasStarted);
    redis.signal('SIGSTOP');
    const signal = AbortSignal.timeout(400);
    const outcomes = Promise.allSettled([
      running,
      queue.take({ maxWait: 600 }),
      queue.take({ maxWait: 0 }),
      queue.take({ signal }),
    ]);
    const cancelled = queue.take();
    const names = (await outcomes).map(({ reason }) => (reason === signal.reason ? 'aborted' : reason.name));
    expect(names).toEqual(['TimeoutError', 'WaitTimeoutError', 'WaitTimeoutError', 'aborted']);
    await queue.close({ cancel: true });
    await expect(cancelled).rejects.toThrow('cancelled');
    expect(errors.map((error) => error.message)).toEqual(['The shared limits "api" failed: no answer within 300 ms']);
  });

  test("with whenDown 'reject', tasks reject clearly, and the first one after the outage runs", async () => {
    const { queue, redis, errors } = await setUp({ whenDown: 'reject' });
    redis.signal('SIGSTOP');
    for (const _ of [1, 2])
      await expect(queue.pushAll([1, 2, 3])).rejects.toMatchObject({
        name: 'SharedLimitsError',
        code: 'ERR_SHARED_LIMITS',
      });
    redis.signal('SIGCONT');
    expect([await queue.push(() => 'ran'), errors.length]).toEqual(['ran', 1]);
    await queue.close();
  });

  test('with a share, tasks go on within their part of each limit, and get all of it back afterwards', async () => {
    const { queue, redis, errors } = await setUp({ whenDown: { share: 4 } }, [
      slidingWindow({ limit: 20, interval: '1h' }),
      concurrency(8),
    ]);
    redis.signal('SIGSTOP');
    let mostRunning = 0;
    queue.on('start', () => {
      mostRunning = Math.max(mostRunning, queue.running);
    });
    const all = queue.pushAll(Array.from({ length: 15 }, () => () => sleep(10)));
    await eventually(() => queue.stats().succeeded === 5);
    await sleep(300);
    expect([queue.stats().succeeded, mostRunning, errors.length]).toEqual([5, 2, 1]);
    redis.signal('SIGCONT');
    await all;
    await queue.close();
  });
});

test.each([
  ['service unavailable', 'permissions', 'started'],
  ['ERR Script attempted to execute a command while the cluster is down, on @user_script:9', 'a', 'started'],
  ['WRONGPASS invalid token', 'ZOOM', 'rejected'],
])('%j is judged by its own words, and not by the key %j that the client quotes', async (reason, key, expected) => {
  const fail = (...command) => Promise.reject(new Error(`${reason}, command was: ${JSON.stringify(command)}`));
  const shared = sharedLimits({
    client: { eval: fail, evalsha: fail, scriptLoad: fail },
    name: 'api',
    whenDown: { share: 2 },
  });
  const queue = createQueue({ shared }).on('error', () => {});
  expect(
    await queue.take({ key }).then(
      () => 'started',
      () => 'rejected',
    ),
  ).toBe(expected);
});
