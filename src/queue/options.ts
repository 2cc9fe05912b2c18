import {
  callable,
  finite,
  flag,
  invalid,
  isObject,
  isThenable,
  nameOrNumber,
  numberCheck,
  orFunction,
  text,
  wholeFrom,
  withMethods,
} from '../checks.js';
import type { RemoteSource } from '../limits/remote.js';
import type { Key } from '../limits/scope.js';
import { namedAmounts, taskCost } from '../policies/cost.js';
import { policies } from '../policies/list.js';
import type { Amounts, Policy } from '../policies/policy.js';
import { type Checks, readOptions } from '../read-options.js';
import { abortSignal } from '../signals.js';
import type { TaskStore } from '../store/task-store.js';
import type { Options, Overflow, PerKey, Plan, Reserve } from '../task/settings.js';
import type { Hooks, RetryRule, Spec, TaskKind, Terms } from '../task/spec.js';
import { copyOf, HOOKS, NO_TERMS, PLAIN_CALL, setOption } from '../task/spec.js';
import type { Task } from '../task/task.js';
import { duration, durationOrForever } from '../time/duration.js';

const count = wholeFrom(0);

function perKey(value: unknown, name: string): PerKey {
  const make = callable<((key: string) => unknown) & Partial<PerKey>>(value, name);
  function checked(key: string): Policy[] {
    const made = make(key);
    // `undefined` is more likely a missing `return`, which must not leave the key unlimited.
    return made === null ? [] : policies(made, 'perKey(key)');
  }
  return Object.assign(checked, { source: make.source ?? make });
}

const planChecks: Checks<Plan> = {
  limits: policies,
  weight: numberCheck('a number from 0.001 to 1e9', (n) => n >= 0.001 && n <= 1e9),
  maxQueued: count,
};

function perTenant(value: unknown, name: string): Options['perTenant'] {
  const make = callable(value, name);
  function checked(plan: unknown): Plan {
    // `undefined` is more likely a missing `return` or row, which must not leave the tenant unlimited.
    if (plan === undefined || Array.isArray(plan))
      throw invalid('perTenant(tenant)', '{ limits, weight, maxQueued }', plan);
    return readOptions(plan, planChecks, 'perTenant ');
  }
  return (tenant) => {
    const plan = make(tenant);
    return isThenable(plan) ? Promise.resolve(plan).then(checked) : checked(plan);
  };
}

function unit(value: unknown, name: string): string {
  if (!text(value, name).trim()) throw invalid(name, 'the name of a unit', value);
  return value as string;
}

const retryChecks: Checks<RetryRule> = {
  retries: count,
  delay: orFunction(duration),
  inOrder: flag,
  factor: numberCheck('a number of 1 or more', (n) => n >= 1),
  maxDelay: durationOrForever,
  jitter: flag,
  when: callable,
};

function retry(value: unknown, name: string): RetryRule {
  if (isObject(value)) return readOptions(value, retryChecks, `${name} `);
  return { retries: value === false ? 0 : count(value, name) };
}

const share = numberCheck('a number from 0 to below 1', (n) => n >= 0 && n < 1);

function reserve(value: unknown, name: string): Reserve {
  if (!isObject(value)) throw invalid(name, 'an object such as { share: 0.2 }', value);
  const given = readOptions<Reserve>(value, { share, priority: finite }, `${name} `);
  return { share: share(given.share, `${name} share`), priority: given.priority ?? 1 };
}

function timeout(value: unknown, name: string): number {
  const ms = durationOrForever(value, name);
  if (ms === 0) throw invalid(name, 'a duration above 0, or Infinity for none', value, RangeError);
  return ms;
}

function overflow(value: unknown, name: string): Overflow {
  if (typeof value === 'function' || ['reject', 'drop-oldest', 'drop-lowest'].includes(value as string)) {
    return value as Overflow;
  }
  throw invalid(name, '"reject", "drop-oldest", "drop-lowest" or a function', value);
}

function id(value: unknown, name: string): string | number {
  if (typeof value === 'string' || typeof value === 'number') return value;
  if (typeof value === 'bigint') return `${value}`;
  throw invalid(name, 'a string or a number', value);
}

/** Checks what names a waiting task. */
export function taskHandle(value: unknown): unknown {
  if (isThenable(value)) return value;
  if (['string', 'number', 'bigint'].includes(typeof value)) return id(value, 'id');
  throw invalid('task', "a push's promise or a task's id", value);
}

const bound = numberCheck('a number of 0 or more', (n) => n >= 0);

export function costBounds(value: unknown, name: string): Amounts {
  return namedAmounts(value, name, bound);
}

export const liveChecks: Checks<Omit<Options, 'signal'>> = {
  limits: policies,
  concurrency: wholeFrom(1),
  perKey,
  perTenant,
  fairBy: unit,
  reserve,
  maxTransit: durationOrForever,
  retry,
  timeout,
  abortGrace: durationOrForever,
  maxWait: durationOrForever,
  deadline: durationOrForever,
  maxQueued: count,
  maxQueuedCost: costBounds,
  overflow,
  paused: flag,
  enabled: flag,
  keepContext: flag,
  name: nameOrNumber,
};

export const queueChecks: Checks<Options & { store: TaskStore<Task<Key>>; shared: RemoteSource }> = {
  ...liveChecks,
  signal: abortSignal,
  store: withMethods('a TaskStore', 'add', 'remove', 'peek', 'block', 'unblock', 'list'),
  shared: withMethods('the result of sharedLimits()', 'connect'),
};

const turnChecks = {
  priority: finite,
  cost: taskCost,
  key: nameOrNumber,
  tenant: nameOrNumber,
  id,
  data: (value: unknown): unknown => value,
  signal: abortSignal,
  maxWait: durationOrForever,
  deadline: durationOrForever,
  delay: duration,
  gap: duration,
};

export const taskChecks = { ...turnChecks, retry, timeout, dedupe: nameOrNumber, replace: nameOrNumber };

const turnTerms = { ...NO_TERMS, isTurn: true, timeout: Infinity };
const termsOf: Record<TaskKind, Terms> = {
  call: NO_TERMS,
  submit: { ...NO_TERMS, kind: 'submit' },
  take: { ...turnTerms, kind: 'take' },
  permit: { ...turnTerms, kind: 'permit' },
};

/** Checks the options of a task or a turn. */
export function readSpec(options: unknown, kind: TaskKind, checks: object = taskChecks): Spec {
  const spec = copyOf(PLAIN_CALL);
  const hooks = (options as { [HOOKS]?: Hooks } | undefined)?.[HOOKS];
  spec.terms = hooks ? { ...termsOf[kind], hooks } : termsOf[kind];
  return readOptions(options, spec.terms.isTurn ? turnChecks : checks, '', spec, setOption);
}

export function readKey(filter: unknown): string | undefined {
  return readOptions(filter, { key: nameOrNumber }).key;
}

/** Names a key, a tenant, or neither. */
export interface Filter {
  key?: string | undefined;
  tenant?: string | undefined;
}

export const filterChecks: Checks<Filter> = { key: nameOrNumber, tenant: nameOrNumber };

/** For what is kept of each key and of each tenant, but not of a pair. */
export function oneOf(filter: Filter): Filter {
  if (filter.key !== undefined && filter.tenant !== undefined)
    throw new TypeError('Give a key or a tenant, and not both');
  return filter;
}

export const readFilter = (filter: unknown): Filter => readOptions(filter, filterChecks);
