import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { poolContract } from '../support/pool-contract.js';
import { isMissing, startRedis } from '../support/programs.js';
import { EPOCH, quotaContract } from '../support/quota-contract.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { clients, uniqueName, withTime } from './support.js';

/** Puts the real script on the fake clock, where time stands still during a round trip. */
function onFakeClock(real) {
  let [pending, trips] = [0, 0];
  const client = withTime(
    real,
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
  return { shared, advanceTo: advancing(settle), trips: () => trips };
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
});
