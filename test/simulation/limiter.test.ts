import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createLimiter, createQueue } from '../../src/index.js';
import { installClock, settle } from './clock.js';
import { makePolicy, shortPolicy } from './scenario.js';

const { constantFrom: oneOf, record, array, nat } = fc;
const span = oneOf(1, 5, 20, 60, 150);

const scenarios = record({
  limits: array(shortPolicy, { maxLength: 3 }),
  concurrency: oneOf(Infinity, Infinity, 1, 3),
  maxTransit: oneOf(0, 10, 100, Infinity),
  steps: array(
    fc.oneof(
      {
        weight: 6,
        arbitrary: record({
          do: oneOf('push'),
          count: oneOf(1, 2, 5),
          cost: fc.option(record({ calls: oneOf(0, 1, 1, 2), tokens: nat(4) }), { nil: undefined }),
          takes: span,
          fails: fc.boolean(),
          hasSignal: fc.boolean(),
          pushesAnother: oneOf(false, false, true),
        }),
      },
      { weight: 4, arbitrary: record({ do: oneOf('wait'), ms: span }) },
      { weight: 2, arbitrary: record({ do: oneOf('abort', 'abort', 'update', 'clear'), pick: nat(20) }) },
    ),
    { maxLength: 30, size: 'max' },
  ),
});

/** Gives the order and the times of the starts, how and when each task ended, and the counts whenever all was at rest. */
async function play(create, { limits, steps, ...options }) {
  const clock = installClock(false);
  const policies = limits.map(makePolicy);
  const limiter = create({ ...options, limits: policies });
  const [starts, ends, counts, controllers] = [[], [], [], []];

  function push({ cost, takes, fails, hasSignal, pushesAnother }) {
    const index = ends.push('never') - 1;
    if (hasSignal) controllers.push(new AbortController());
    async function work() {
      starts.push(`${index}@${clock.now}`);
      if (pushesAnother) push({ cost, takes });
      await new Promise((resolve) => clock.after(takes, resolve));
      if (fails) throw new Error('its own');
      return index;
    }
    const note = (outcome) => ends.splice(index, 1, `${outcome}@${clock.now}`);
    const signal = hasSignal ? controllers.at(-1).signal : undefined;
    (limiter.push ?? limiter)(work, cost || signal ? { cost, signal } : undefined).then(note, note);
  }

  async function advance(until) {
    for (await settle(); clock.next()?.at <= until; await settle()) clock.fire(clock.next());
    if (until < Infinity) clock.now = until;
    counts.push([limiter.size, limiter.running]);
  }

  const actions = {
    push: (step) => Array.from({ length: step.count }, () => push(step)),
    wait: ({ ms }) => advance(clock.now + ms),
    abort: ({ pick }) => controllers[pick % controllers.length]?.abort('aborted'),
    update: ({ pick }) => policies[pick % policies.length]?.update({ limit: 1 + (pick % 7) }),
    clear: () => limiter.clear(),
  };
  try {
    for (const step of steps) await actions[step.do](step);
    await advance(Infinity);
    return { starts, ends, counts };
  } finally {
    limiter.clear();
    clock.uninstall();
  }
}

const numRuns = Number(process.env.SCENARIOS ?? 1500);

test(`on ${numRuns} generated workloads, a limiter does what a queue does`, { timeout: 3_600_000 }, async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  let starts = 0;
  const holds = fc.asyncProperty(scenarios, async (scenario) => {
    const seen = await play(createLimiter, scenario);
    expect(seen).toEqual(await play(createQueue, scenario));
    expect([seen.counts.at(-1), seen.ends.includes('never')]).toEqual([[0, 0], false]);
    starts += seen.starts.length;
  });
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 1), numRuns, includeErrorInReport: true });
  expect(starts).toBeGreaterThan(5 * numRuns);
});
