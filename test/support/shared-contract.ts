import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createQueue } from '../../src/index.js';
import { clock, installFakeClock, sleep } from './fake-clock.js';
import { playTimeline } from './play-timeline.js';
import { demands, ratePolicies, rates, slotPolicies } from './policy-cases.js';
import { timelines } from './timelines.js';

/** Gives a function that moves the fake clock on, timer by timer, and lets the store `settle` at each. */
export function advancing(settle) {
  return async function advanceTo(time) {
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
  };
}

/** What every home of shared limits must pass. `setUp` installs the fake clock, and gives `{ shared(), advanceTo }`. */
export function sharedContract(setUp) {
  // A task counts against `maxQueued` while Redis is asked, so none starts at once.
  const needsNoRoundTrip = /a full queue refuses/;
  for (const timeline of timelines.filter(({ name }) => !needsNoRoundTrip.test(name))) {
    test(timeline.name, async () => {
      const { shared, advanceTo } = await setUp();
      await playTimeline(timeline, advanceTo, { shared: shared() });
    });
  }

  test.each([...ratePolicies, ...slotPolicies])(
    '$name starts tasks when it does in the process',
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
        const inStore = await startsOf(rate, wanted, corrected, { shared: shared() });
        expect(inStore).toEqual(await startsOf(rate, wanted, corrected, {}));
        if (holds && corrected.length === 0) expect(holds(inStore, rate)).toBe(true);
      });
      await fc.assert(agree, { seed: 20_26, numRuns: 25, includeErrorInReport: true });
    },
  );
}
