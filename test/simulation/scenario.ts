import fc from 'fast-check';
import * as paceline from '../../src/index.js';

const { constantFrom: oneOf, record, array, nat, boolean } = fc;
const maybe = (arbitrary, oneIn = 3) =>
  fc.oneof({ arbitrary: fc.constant(undefined), weight: oneIn - 1 }, { arbitrary, weight: 1 });

/** Costs at which the faulty policy throws: when it is asked, and when it is charged. */
export const POISON = { waitFor: 0.75, charge: 0.25 };

const limit = fc.integer({ min: 1, max: 5 });
const span = oneOf(1, 5, 20, 60, 150);
const key = oneOf(undefined, undefined, 'a', 'b', '', '__proto__');
const tenant = oneOf(undefined, 'a', 'a', 't', 'u');
const priority = fc.integer({ min: -1, max: 2 });
const retry = record({
  retries: nat(2),
  delay: oneOf(0, 10, 70),
  factor: fc.constant(1),
  jitter: fc.constant(false),
  inOrder: boolean(),
});
const reserve = record({ share: oneOf(0.2, 0.5, 0.9), priority: oneOf(0, 1, 1) });
const overflow = oneOf('reject', 'drop-oldest', 'drop-lowest');

export const shortPolicy = record({
  kind: oneOf('slidingWindow', 'weightedWindow', 'fixedWindow', 'tokenBucket', 'spacing', 'concurrency'),
  limit,
  interval: oneOf(30, 100, 240),
  burst: limit,
  unit: maybe(fc.constant('tokens'), 4),
});

const daily = shortPolicy.map((rule) => ({
  ...rule,
  kind: 'calendarWindow',
  limit: rule.limit + 2,
  interval: 86_400_000,
}));
const policy = fc.oneof({ arbitrary: shortPolicy, weight: 15 }, { arbitrary: daily, weight: 1 });

/** The real policy for a generated rule. */
export function makePolicy({ kind, limit, interval, burst, unit }) {
  const own = { concurrency: {}, tokenBucket: { interval, burst }, calendarWindow: { per: 'day' } }[kind];
  return { ...paceline }[kind]({ limit, unit, ...(own ?? { interval }) });
}

const queue = record({
  limits: array(policy, { maxLength: 2 }),
  perKey: array(policy, { maxLength: 2 }),
  /** Without this, the tenants of its tasks are left out. */
  tenants: maybe(
    record({
      limits: array(policy, { maxLength: 2 }),
      weight: oneOf(1, 1, 2, 0.5),
      maxQueued: maybe(nat(4), 4),
      fairBy: oneOf('calls', 'tokens'),
    }),
    2,
  ),
  /** Where each of the scenario's two shared policies is used. */
  shares: fc.tuple(maybe(oneOf('limits', 'limits', 'perKey'), 2), maybe(oneOf('limits', 'perKey', 'perTenant'), 4)),
  faultyPolicy: boolean(),
  hearsStart: boolean(),
  options: record({
    concurrency: maybe(limit, 2),
    maxTransit: maybe(oneOf(10, 80, Infinity)),
    retry: maybe(retry),
    reserve: maybe(reserve),
    timeout: maybe(span, 4),
    abortGrace: maybe(span),
    maxWait: maybe(oneOf(0, 50, 400), 6),
    deadline: maybe(oneOf(70, 600), 8),
    maxQueued: maybe(nat(6), 4),
    overflow: maybe(overflow, 2),
    paused: maybe(boolean(), 6),
  }),
});

const action = (name, fields = {}) => record({ do: fc.constant(name), queue: oneOf(0, 0, 1), ...fields });

const push = (inside) =>
  action('push', {
    count: oneOf(1, 1, 2, 4),
    via: oneOf('push', 'push', 'push', 'dedupe', 'replace', 'batch', 'map'),
    takes: maybe(span, 2),
    fails: maybe(nat(3), 4),
    failsBy: oneOf('throwing', 'rejecting', 'refusal'),
    obeysSignal: boolean(),
    setCost: maybe(record({ calls: maybe(nat(3), 2), tokens: maybe(nat(5), 2) }), 4),
    signal: maybe(nat(2), 4),
    inside,
    options: record({
      key,
      tenant,
      priority: maybe(priority),
      cost: maybe(record({ calls: oneOf(0, 0.5, 1, 1, 2, 3, POISON.waitFor, POISON.charge), tokens: nat(4) }), 2),
      delay: maybe(span, 8),
      gap: maybe(span, 12),
      timeout: maybe(span, 10),
      maxWait: maybe(oneOf(0, 30, 200), 10),
      retry: maybe(retry, 8),
      deadline: maybe(oneOf(15, 100, 500), 8),
    }),
  });

const control = fc.oneof(
  action('abort', { signal: nat(2) }),
  action('cancel', { task: nat(40), byId: boolean() }),
  action('setPriority', { task: nat(40), priority }),
  action('clear', { key, tenant: maybe(tenant) }),
  action('cancelWhere', { priority }),
  action('whenNoneRunning'),
  action('pause'),
  action('resume'),
  action('holdFor', { ms: span, key }),
  action('update', { policy: nat(20), limit }),
  fc.oneof(action('reset', { key }), action('setRemaining', { key }), action('usage', { key }), action('replan')),
  action('tryTake', { key, tenant, priority }),
  action('configure', {
    options: record({
      concurrency: maybe(limit),
      maxQueued: maybe(nat(8)),
      overflow: maybe(overflow),
      enabled: maybe(boolean(), 4),
      reserve: maybe(reserve, 4),
    }),
  }),
);

const nested = fc.oneof(push(fc.constant(undefined)), control);
const events = ['delayed', 'start', 'success', 'retry', 'failure', 'dropped', 'full', 'empty', 'drain', 'throttled'];

const step = fc.oneof(
  { weight: 20, arbitrary: push(maybe(nested, 6)) },
  { weight: 10, arbitrary: control },
  { weight: 10, arbitrary: action('wait', { ms: span }) },
  { weight: 2, arbitrary: action('stall', { ms: span }) },
  { weight: 4, arbitrary: action('listen', { event: oneOf(...events), inside: nested, throws: boolean() }) },
  { weight: 1, arbitrary: action('close', { cancel: boolean() }) },
);

export const scenarios = record({
  earlyTimers: boolean(),
  shared: fc.tuple(policy, policy),
  queues: fc.tuple(queue, queue),
  steps: array(step, { minLength: 1, maxLength: 40, size: 'max' }),
});
