import { afterAll, beforeAll, describe, onTestFinished } from 'vitest';
import { createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { clock, installFakeClock } from '../support/fake-clock.js';
import { isMissing, startRedis } from '../support/programs.js';
import { advancing, sharedContract } from '../support/shared-contract.js';
import { clients, uniqueName } from './support.js';

/** A whole number of every interval in the cases, so that Redis's UTC windows line up with the fake clock's. */
const EPOCH = 420_000 * 4_000_000;

/** Puts the real script on the fake clock: the one call of TIME is replaced, and time stands still during a round trip. */
function onFakeClock(client) {
  let pending = 0;
  const run = async (script, ...args) => {
    const time = EPOCH + performance.now();
    pending++;
    try {
      return await client.eval(
        script.replace("redis.call('TIME')", `{ ${Math.floor(time / 1000)}, ${(time % 1000) * 1000} }`),
        ...args,
      );
    } finally {
      pending--;
    }
  };
  const unknown = () => Promise.reject(new Error('NOSCRIPT'));
  const shared = () =>
    sharedLimits({ client: { eval: run, [client.evalSha ? 'evalSha' : 'evalsha']: unknown }, name: uniqueName() });
  async function settle() {
    // The script's hash takes a few turns of the event loop, the first time.
    for (let calm = 0; calm < 3; calm = pending > 0 ? 0 : calm + 1) await new Promise(setImmediate);
  }
  return { shared, advanceTo: advancing(settle) };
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
});
