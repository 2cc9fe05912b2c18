import { type Check, callable, orFunction, wholeFrom } from '../checks.js';
import type { ArgumentsOf, Optional, SomeFunction, Wrapped } from '../function-types.js';
import { checkCost } from '../limits/costs.js';
import { checkHost } from '../platform.js';
import { type Cost, ONE_CALL, taskCost } from '../policies/cost.js';
import { type PolicyList, policies } from '../policies/list.js';
import type { Policy } from '../policies/policy.js';
import { type Checks, readOptions } from '../read-options.js';
import { abortSignal } from '../signals.js';
import { type Duration, durationOrForever } from '../time/duration.js';
import { Starter } from './starter.js';

/** The options of `createLimiter`. */
export interface LimiterOptions
  extends Optional<{
    /** Policies on all tasks. One that a queue has too is one limit for both. */
    limits: PolicyList;
    /** A cap on the running tasks. Default `Infinity`. */
    concurrency: number;
    /** The longest that a call may take to reach the server. A charge counts from then, or its finish. Default 0. */
    maxTransit: Duration;
  }> {}

/** The options of one task of a limiter. */
export interface LimitOptions
  extends Optional<{
    /** Default: one call. */
    cost: Cost;
    /** On abort, the task rejects with its reason, waiting or running. */
    signal: AbortSignal;
  }> {}

/** What `createLimiter` returns. */
export interface Limiter {
  /** Runs `fn` when the limits allow, inside this call if they do now, and gives its result. Never throws. */
  <Result>(fn: () => Result, options?: LimitOptions): Promise<Awaited<Result>>;
  /** A function that limits each call of `fn`, with its `this` and arguments. An option may be a function of those. */
  wrap<Fn extends SomeFunction>(
    fn: Fn,
    options?: { [Name in keyof LimitOptions]: LimitOptions[Name] | ((...args: ArgumentsOf<Fn>) => LimitOptions[Name]) },
  ): Wrapped<Fn>;
  /** How many tasks wait. */
  readonly size: number;
  /** How many tasks hold a slot. */
  readonly running: number;
  /** Rejects the waiting tasks with `CancelledError`. Running ones finish, and the limits keep their history. */
  clear(): void;
}

function read<Options>(options: unknown, checks: Checks<Options>): Partial<Options> {
  try {
    return readOptions(options, checks);
  } catch (error) {
    (error as Error).message = (error as Error).message.replace(/^Unknown.*/, '$&. For more, use createQueue');
    throw error;
  }
}

/** An option of `wrap`, for one call. A fixed one has been checked already. */
function optionFor<Value>(option: unknown, args: unknown[], check: Check<Value>, name: string): Value | undefined {
  if (typeof option !== 'function') return option as Value | undefined;
  const value = option(...args);
  return value == null ? undefined : check(value, name);
}

/**
 * A small, fast limiter: first come, first served, on the same policies as a queue. For priorities, keys, retries or
 * events, use `createQueue`.
 *
 * @example
 * const limit = createLimiter({ limits: [slidingWindow({ limit: 10, interval: '1s' })], maxTransit: '1s' });
 * const response = await limit(() => fetch(url));
 */
export function createLimiter(options?: LimiterOptions): Limiter {
  const checks = { limits: policies, concurrency: wholeFrom(1), maxTransit: durationOrForever };
  const { limits = [] as Policy[], concurrency = Infinity, maxTransit = 0 } = read(options, checks);
  checkHost();
  const starter = new Starter(limits, concurrency, maxTransit);
  const taskChecks = { cost: taskCost, signal: abortSignal };

  function limit(fn: unknown, taskOptions?: unknown): Promise<unknown> {
    try {
      if (taskOptions === undefined) return starter.push(callable(fn, 'fn'), ONE_CALL, undefined);
      const { cost = ONE_CALL, signal } = read(taskOptions, taskChecks);
      if (cost !== ONE_CALL) checkCost(starter.budgets, cost);
      return starter.push(callable(fn, 'fn'), cost, signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  function wrap(fn: unknown, wrapOptions?: unknown): unknown {
    const work = callable(fn, 'fn');
    const given = read(wrapOptions, { cost: orFunction(taskCost), signal: orFunction(abortSignal) });
    return function (this: unknown, ...args: unknown[]) {
      try {
        const cost = optionFor(given.cost, args, taskCost, 'cost') ?? ONE_CALL;
        const signal = optionFor(given.signal, args, abortSignal, 'signal');
        if (cost !== ONE_CALL) checkCost(starter.budgets, cost);
        return starter.push(() => work.apply(this, args), cost, signal);
      } catch (error) {
        return Promise.reject(error);
      }
    };
  }

  return Object.defineProperties(Object.assign(limit, { wrap, clear: () => starter.clear() }), {
    size: { get: () => starter.size },
    running: { get: () => starter.running },
  }) as Limiter;
}
