import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { concurrency, createQueue, pool, slidingWindow } from '../../src/index.js';
import { installClock, settle } from './clock.js';
import { ensure } from './queue-oracle.js';

const { constantFrom: oneOf, record, array, nat, boolean } = fc;
const span = oneOf(1, 5, 20, 60);
const SETTLES = 'Every promise settles once';

const push = record({
  do: oneOf('push'),
  takes: span,
  fails: oneOf(0, 0, 1, 5),
  options: record({
    replace: oneOf('x', 'x', 'y'),
    tenant: oneOf(undefined, undefined, 't'),
    priority: oneOf(0, 0, 1),
    cost: oneOf(1, 2),
    delay: oneOf(0, 0, 0, 30),
    timeout: oneOf(undefined, undefined, 10),
    maxWait: oneOf(undefined, undefined, undefined, 0, 25),
    deadline: oneOf(undefined, undefined, undefined, 70),
  }),
});
const scenarios = record({
  isPool: boolean(),
  options: record({
    concurrency: oneOf(1, 2, Infinity),
    maxQueued: oneOf(Infinity, Infinity, 2),
    reserve: oneOf(undefined, { share: 0.3 }),
    retry: record({ retries: nat(2), delay: oneOf(0, 15), inOrder: boolean() }),
  }),
  steps: array(
    fc.oneof(
      { weight: 5, arbitrary: push },
      { weight: 3, arbitrary: record({ do: oneOf('wait'), ms: span }) },
      { weight: 1, arbitrary: record({ do: oneOf('abort', 'cancel'), push: nat(20) }) },
    ),
    { maxLength: 30, size: 'max' },
  ),
});

/** Gives how many pushes got a later one's result. */
async function play({ isPool, options, steps }, clock) {
  const queue = createQueue({
    ...options,
    limits: [slidingWindow({ limit: 5, interval: 50 })],
    perTenant: async () => ({ limits: [concurrency(1)] }),
  });
  const [pushes, violations, running] = [[], [], []];
  const alike = (a) => pushes.filter((b) => a.series === b.series);

  async function run(own, { attempt }) {
    if (running.some((other) => other !== own && other.series === own.series))
      violations.push(`Never over: push ${own.id} ran beside an older one`);
    const newer = alike(own).filter(({ id }) => id > own.id);
    if (newer.some(({ hasRun }) => hasRun)) violations.push(`In order: push ${own.id} ran after a newer one`);
    // A newer one that has just left has not yet heard so.
    settle().then(() => {
      if (newer.some(({ outcome }) => !outcome))
        violations.push(`In order: push ${own.id} ran while a newer one waited`);
    });
    own.hasRun = true;
    running.push(own);
    await new Promise((resolve) => clock.after(own.takes, resolve));
    running.splice(running.indexOf(own), 1);
    if (attempt <= own.fails) throw new Error('planned');
    return own;
  }

  const derived = Object.fromEntries(
    ['replace', 'tenant', 'priority', 'cost', 'signal'].map((name) => [name, (own) => own.options[name]]),
  );
  const ask = pool(queue, ['east', 'west'], (context, own) => run(own, context), derived);

  async function advance(until) {
    for (await settle(); clock.next()?.at <= until; await settle()) {
      await settle();
      clock.fire(clock.next());
    }
    await settle();
    if (until < Infinity) clock.now = until;
  }

  for (const step of steps) {
    const chosen = pushes[step.push % pushes.length];
    if (step.do === 'wait') await advance(clock.now + step.ms);
    else if (step.do === 'abort') chosen?.stop.abort();
    else if (step.do === 'cancel') chosen && queue.cancel(chosen.promise);
    else {
      const stop = new AbortController();
      const { replace, tenant } = step.options;
      const own = {
        ...step,
        id: pushes.length,
        series: `${replace} ${tenant}`,
        stop,
        options: { ...step.options, signal: stop.signal },
      };
      pushes.push(own);
      own.promise = isPool ? ask(own) : queue.push((context) => run(own, context), own.options);
      own.promise.then(
        (value) => Object.assign(own, { outcome: { value } }),
        (error) => Object.assign(own, { outcome: { error } }),
      );
    }
  }
  await advance(Infinity);
  if (violations.length > 0) throw new Error(violations[0]);
  for (const own of pushes) {
    ensure(own.outcome, SETTLES, `push ${own.id} is left`);
    const { value = own } = own.outcome;
    ensure(value.series === own.series && value.id >= own.id, SETTLES, `push ${own.id} got the result of ${value.id}`);
  }
  ensure(queue.size + queue.running + clock.libraryTimers() === 0, 'Nothing left behind', 'the queue is not idle');
  return pushes.filter((own) => own.outcome.value?.id > own.id).length;
}

const numRuns = Math.ceil(Number(process.env.SCENARIOS ?? 3000) / 10);

test(`in ${numRuns} generated series of replacements, the newest runs, and alone`, { timeout: 3_600_000 }, async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  let replaced = 0;
  const holds = fc.asyncProperty(scenarios, async (scenario) => {
    const clock = installClock(false);
    replaced += await play(scenario, clock).finally(clock.uninstall);
  });
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 1), numRuns, includeErrorInReport: true });
  expect(replaced).toBeGreaterThan(numRuns);
});
