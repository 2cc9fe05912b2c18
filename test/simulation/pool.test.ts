import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import * as paceline from '../../src/index.js';
import { installClock, settle } from './clock.js';
import { LimitOracle } from './limit-oracle.js';
import { ensure } from './queue-oracle.js';
import { makePolicy, shortPolicy } from './scenario.js';

const { constantFrom: oneOf, record, array, nat } = fc;
const NAMES = ['a', 'b', 'c', 'd'];
const [key, span] = [oneOf(...NAMES), oneOf(1, 5, 20, 60, 150)];

const scenarios = record({
  perKey: fc.tuple(...NAMES.map(() => array(shortPolicy, { maxLength: 2 }))),
  limits: array(shortPolicy, { maxLength: 1 }),
  /** Without these, the tenants of its calls are left out. */
  perTenant: fc.option(array(shortPolicy, { maxLength: 1 }), { freq: 2 }),
  concurrency: oneOf(Infinity, Infinity, 2),
  maxTransit: oneOf(0, 10),
  reserve: oneOf(undefined, undefined, { share: 0.4 }),
  inOrder: fc.boolean(),
  steps: array(
    fc.oneof(
      {
        weight: 6,
        arbitrary: record({
          do: oneOf('call'),
          count: oneOf(1, 2, 5),
          cost: record({ calls: oneOf(1, 1, 2), tokens: nat(4) }),
          priority: oneOf(0, 0, 1),
          tenant: oneOf('a', 't'),
          takes: span,
          refusal: oneOf(0, 0, 0, 40),
        }),
      },
      { weight: 3, arbitrary: record({ do: oneOf('wait'), ms: span }) },
      { weight: 2, arbitrary: record({ do: oneOf('add', 'remove', 'hold', 'cancel'), key, ms: span, call: nat(20) }) },
    ),
    { maxLength: 30, size: 'max' },
  ),
});

/** Plays one pool against an oracle for each limit. Gives the number of attempts. */
async function play({ perKey, perTenant, limits, steps, inOrder, ...options }, clock) {
  const common = limits.map((rule) => new LimitOracle(rule));
  const own = Object.fromEntries(
    NAMES.map((name, index) => [name, perKey[index].map((rule) => new LimitOracle(rule))]),
  );
  const [calls, violations, holds, names] = [[], [], {}, new Set(NAMES.slice(0, 3))];
  let [running, attempts, turns] = [0, 0, 0];
  const plans = Object.fromEntries(['a', 't'].map((name) => [name, perTenant?.map((rule) => new LimitOracle(rule))]));
  const limitsOn = (name, { tenant }) => [...common, ...own[name], ...(plans[tenant] ?? [])];
  const shareOf = ({ priority }) => (priority < 1 ? (options.reserve?.share ?? 0) : 0);
  const hasSlot = (call) => running === 0 || running + 1 <= (1 - shareOf(call)) * options.concurrency;
  const keyFor = (call) =>
    [...names].find(
      (name) =>
        !(holds[name] > clock.now) &&
        limitsOn(name, call).every((limit) => limit.fits(call.cost, clock.now, shareOf(call))),
    );
  /** The first call of each tenant whose plan has room for it, at the highest priority among those. */
  function next() {
    const waiting = calls
      .filter(({ state }) => state === 'waiting')
      .sort((a, b) => b.priority - a.priority || a.turn - b.turn);
    const firsts = waiting
      .filter((call) => waiting.find(({ tenant }) => tenant === call.tenant) === call)
      .filter((call) => (plans[call.tenant] ?? []).every((limit) => limit.fits(call.cost, clock.now, shareOf(call))));
    return firsts.filter(({ priority }) => priority === firsts[0].priority);
  }

  async function run({ key: name, attempt }, call) {
    if (!next().includes(call)) violations.push('In order: a call overtook another');
    if (name !== keyFor(call) || !hasSlot(call)) violations.push(`Never over: ${name} is not the first key with room`);
    const charges = limitsOn(name, call).map((limit) => [limit, limit.charge(call.cost)]);
    for (const [limit, charge] of charges) limit.dateBy(charge, clock.now + options.maxTransit);
    [call.state, running, attempts] = ['running', running + 1, attempts + 1];
    await new Promise((resolve) => clock.after(call.takes, resolve));
    running--;
    for (const [limit, charge] of charges) limit.dateBy(Object.assign(charge, { freeAt: clock.now }), clock.now);
    if (!call.refusal || attempt > 1) return;
    holds[name] = Math.max(holds[name] ?? 0, clock.now + call.refusal);
    throw new paceline.RetryAfterError(call.refusal);
  }

  const queue = paceline.createQueue({
    ...options,
    retry: { retries: 1, inOrder },
    limits: limits.map(makePolicy),
    perTenant: perTenant && (() => ({ limits: perTenant.map(makePolicy) })),
    perKey: (name) => perKey[NAMES.indexOf(name)].map(makePolicy),
  });
  const enqueue = (call) => Object.assign(call, { state: 'waiting', turn: (inOrder && call.turn) || ++turns });
  queue.on('retry', ({ data }) => enqueue(data[0]));
  for (const event of ['success', 'failure', 'dropped'])
    queue.on(event, ({ data }) => Object.assign(data[0], { state: 'ended' }));
  const ask = paceline.pool(queue, [...names], run, {
    cost: ({ cost }) => cost,
    priority: ({ priority }) => priority,
    tenant: ({ tenant }) => tenant,
  });

  function checkAtRest() {
    if (violations.length > 0) throw new Error(violations[0]);
    const mustWait = (call) => !hasSlot(call) || !keyFor(call);
    ensure(next().length === 0 || next().some(mustWait), 'Never idle', `a key has room at ${clock.now}`);
    ensure(queue.running === running, 'Nothing left behind', 'the counts are off');
  }

  async function advance(until) {
    for (await settle(); ; await settle()) {
      const timer = clock.next();
      if (!(timer?.at <= clock.now)) {
        checkAtRest();
        const lastQuiet = Math.min(until, (timer?.at ?? Infinity) - 1);
        if (lastQuiet > clock.now && lastQuiet < Infinity) clock.now = lastQuiet;
        checkAtRest();
      }
      if (!timer || timer.at > until) return;
      clock.fire(timer);
    }
  }

  const actions = {
    call(step) {
      for (let count = 0; count < step.count; count++) {
        const call = enqueue({ ...step, tenant: perTenant ? step.tenant : undefined });
        calls.push(call);
        call.promise = ask(call);
        call.promise.catch(() => {});
      }
    },
    wait: ({ ms }) => advance(clock.now + ms),
    add: (step) => names.add(step.key) && ask.add(step.key),
    remove: (step) => names.delete(step.key) && ask.remove(step.key),
    hold(step) {
      holds[step.key] = Math.max(holds[step.key] ?? 0, clock.now + step.ms);
      queue.holdFor(step.ms, { key: step.key });
    },
    cancel: ({ call }) => calls[call] && queue.cancel(calls[call].promise),
  };
  try {
    for (const step of steps) await actions[step.do](step);
    await advance(Infinity);
    ensure(
      calls.every(({ state }) => state === 'ended'),
      'Every promise settles once',
      'a call is left',
    );
    return attempts;
  } finally {
    void queue.close({ cancel: true });
  }
}

const numRuns = Math.ceil(Number(process.env.SCENARIOS ?? 1500) / 3);

test(`${numRuns} generated pools use the first key with room, and are never idle`, { timeout: 3_600_000 }, async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  let attempts = 0;
  const holds = fc.asyncProperty(scenarios, async (scenario) => {
    const clock = installClock(false);
    attempts += await play(scenario, clock).finally(clock.uninstall);
  });
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 1), numRuns, includeErrorInReport: true });
  expect(attempts).toBeGreaterThan(5 * numRuns);
});
