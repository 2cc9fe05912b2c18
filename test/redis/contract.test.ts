import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createQueue } from '../../src/index.js';
import { sharedLimits } from '../../src/redis/index.js';
import { clock, installFakeClock, sleep } from '../support/fake-clock.js';
import { playTimeline } from '../support/play-timeline.js';
import { demands, ratePolicies, rates, slotPolicies } from '../support/policy-cases.js';
import { isMissing, startRedis } from '../support/programs.js';
import { timelines } from '../support/timelines.js';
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
  async function advanceTo(time) {
    for (await settle(); clock.countTimers() > 0; await settle()) {
      const marker = time < Infinity && setTimeout(() => {}, time - performance.now());
      const before = clock.countTimers();
      clock.next();
      const reached = performance.now() >= time && clock.countTimers() < before;
      if (marker) clearTimeout(marker);
      if (reached) break;
    }
    if (time < Infinity) clock.tick(time - performance.now());
    await settle();
  }
  return { shared, advanceTo };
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

  // A task counts against `maxQueued` while Redis is asked, so none starts at once.
  const needsNoRoundTrip = /a full queue refuses/;
  for (const timeline of timelines.filter(({ name }) => !needsNoRoundTrip.test(name))) {
    test(timeline.name, async () => {
      const { shared, advanceTo } = await setUp();
      await playTimeline(timeline, advanceTo, { shared: shared() });
    });
  }

  test.each([...ratePolicies, ...slotPolicies])(
    '$name in Lua starts tasks when it does in TypeScript',
    async ({ make, holds }) => {
      const { shared, advanceTo } = await setUp();
      async function startsOf(rate, wanted, corrections, options) {
        clock.uninstall();
        installFakeClock();
        const queue = createQueue({ limits: [make(rate)], ...options });
        const starts = [];
        let time = 0;
        for (const [index, { pause, amount }] of wanted.entries()) {
          time += Math.round(pause * rate.interval);
          await advanceTo(time);
          const work = async ({ setCost }) => {
            starts.push({ at: performance.now(), amount });
            await sleep(11);
            if (corrections[index] !== undefined) setCost(corrections[index]);
          };
          queue.push(work, { cost: amount });
        }
        await advanceTo(Infinity);
        return starts;
      }
      const corrections = fc.array(fc.constantFrom(undefined, 0, 0.5, 3), { maxLength: 5 });
      const agree = fc.asyncProperty(rates, demands, corrections, async (rate, wanted, corrected) => {
        const inLua = await startsOf(rate, wanted, corrected, { shared: shared() });
        expect(inLua).toEqual(await startsOf(rate, wanted, corrected, {}));
        if (holds && corrected.length === 0) expect(holds(inLua, rate)).toBe(true);
      });
      await fc.assert(agree, { seed: 20_26, numRuns: 25, includeErrorInReport: true });
    },
  );
});
