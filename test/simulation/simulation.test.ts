import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { scenarios } from './scenario.js';
import { simulate } from './simulate.js';

const numRuns = Number(process.env.SCENARIOS ?? 1500);
const seed = Number(process.env.SEED ?? 1);

test(`${numRuns} generated scenarios keep all six guarantees`, { timeout: 3_600_000 }, async () => {
  // Generated set-ups often have a cost or a `perKey` that limits nothing.
  const { warn } = console;
  console.warn = () => {};
  onTestFinished(() => void Object.assign(console, { warn }));
  let attempts = 0;
  const keepsGuarantees = fc.asyncProperty(scenarios, async (scenario) => {
    attempts += await simulate(scenario);
  });
  await fc.assert(keepsGuarantees, {
    seed,
    numRuns,
    includeErrorInReport: true,
    endOnFailure: 'NO_SHRINK' in process.env,
  });
  // Scenarios in which little starts would prove nothing.
  expect(attempts).toBeGreaterThan(5 * numRuns);
});
