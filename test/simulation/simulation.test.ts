import fc from 'fast-check';
import { beforeEach, expect, test, vi } from 'vitest';
import { scenarios } from './scenario.js';
import { simulate } from './simulate.js';

const numRuns = Number(process.env.SCENARIOS ?? 1500);
const seed = Number(process.env.SEED ?? 1);
const timeout = 60_000 + 100 * numRuns;

// Generated set-ups often have a cost or a `perKey` that limits nothing.
beforeEach(() => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  return () => warn.mockRestore();
});

test(`${numRuns} generated scenarios keep all six guarantees`, { timeout }, async () => {
  let attempts = 0;
  const keepsGuarantees = fc.asyncProperty(scenarios, async (scenario) => {
    attempts += (await simulate(scenario)).attempts;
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

test('a caller who joins nobody sees exactly what a plain task would', { timeout }, async () => {
  const isAlike = fc.asyncProperty(scenarios, async (scenario) => {
    const plain = await simulate(scenario, 'push');
    for (const via of ['dedupe', 'replace']) expect(await simulate(scenario, via)).toEqual(plain);
  });
  await fc.assert(isAlike, {
    seed,
    numRuns: Math.ceil(numRuns / 15),
    includeErrorInReport: true,
    endOnFailure: 'NO_SHRINK' in process.env,
  });
});
