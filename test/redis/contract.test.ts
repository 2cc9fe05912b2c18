import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { concurrency, createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { isMissing, startRedis } from '../support/programs.js';
import { EPOCH, quotaContract } from '../support/quota-contract.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { tenantContract } from '../support/tenant-contract.js';
import { clients, intercepted, uniqueName, withTime } from './support.js';

/** Puts the real script on the fake clock, where time stands still during a round trip. */
function onFakeClock(real) {
  let [pending, trips, asks] = [0, 0, 0];
  const client = withTime(
    intercepted(real, (call, request) => {
      asks += request.asks.length;
      return call();
    }),
    () => EPOCH + performance.now(),
    (call) => {
      pending++;
      trips++;
      return call().finally(() => pending--);
    },
  );
  const shared = (options = {}) => sharedLimits({ client, name: uniqueName(), ...options });
  async function settle() {
    // The script's hash takes a few turns of the event loop, the first time.
    for (let calm = 0; calm < 3; calm = pending > 0 ? 0 : calm + 1) await new Promise(setImmediate);
  }
  return { shared, advanceTo: advancing(settle), trips: () => trips, asks: () => asks };
}

describe.skipIf(isMissing('redis-server')).each(clients)('with $name', ({ open }) => {
  let redis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  async function setUp() {
    const client = await open(redis.port);
    await createQueue({ shared: sharedLimits({ client, name: uniqueName() }) }).take();
    installFakeClock();
    onTestFinished(() => clock.uninstall());
    return onFakeClock(client);
  }

  sharedContract(setUp);
  quotaContract(setUp);
  poolContract(setUp);
  tenantContract(setUp);

  test('of many waiting keys, those that were refused first are asked about no more often than the rest', async () => {
    const { shared, advanceTo, asks } = await setUp();
    const name = uniqueName();
    const [holder, waiter] = [0, 1].map(() =>
      createQueue({ perKey: () => [concurrency(1)], shared: shared({ name }) }),
    );
    const keys = Array.from({ length: 600 }, (_, key) => key);
    const permits = Promise.all(keys.map((key) => holder.acquire({ key })));
    await advanceTo(1);
    const turns = Promise.all(keys.map((key) => waiter.take({ key })));
    await advanceTo(500);
    const before = asks();
    // The pause is 10 ms for each of the 600 keys.
    await advanceTo(5900);
    expect(asks() - before).toBe(0);
    await advanceTo(6500);
    expect(asks() - before).toBe(600);
    for (const permit of await permits) permit.release();
    await advanceTo(7500);
    expect(waiter.size).toBe(0);
    await turns;
  });
});
