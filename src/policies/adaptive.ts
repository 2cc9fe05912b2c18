import { invalid, numberCheck, positive, withMethods } from '../checks.js';
import { readOptions } from '../read-options.js';
import { aboveZero } from './built-in.js';
import { Latency } from './latency.js';
import type { Outcome, Policy } from './policy.js';

/** The options of `adaptive`. */
export interface AdaptiveOptions {
  /** The lowest limit. Keep it at or above your largest cost, or such tasks reject with `CostError` after a cut. */
  min: number;
  /** The highest limit. `Infinity` needs a policy that starts from a finite one. */
  max: number;
  /** What an overload multiplies the limit by. Default 0.5. */
  factor?: number | undefined;
  /** What each limit's worth of successes adds. Default: 5% of the limit, and at least 1. */
  step?: number | undefined;
  /** The limit is also cut when calls take more than so many times as long as at a low load. Above 1. Default: none. */
  slowdown?: number | undefined;
}

/**
 * Makes a policy move its own `limit` between `min` and `max`, and returns it. The limit goes down by `factor` on an
 * overload (a `RetryAfterError` or a run timeout), once for all the calls that were running then. It goes up by `step`
 * while it makes tasks wait and they succeed. With `slowdown` it also follows how long they take.
 */
export function adaptive<P extends Policy & { readonly limit: number; update(options: { limit: number }): void }>(
  policy: P,
  options: AdaptiveOptions,
): P {
  withMethods('a policy with limit and update()', 'waitFor', 'update')(policy, 'adaptive policy');
  const fraction = numberCheck('between 0 and 1', (n) => n > 0 && n < 1);
  const highest = policy.limit < Infinity ? aboveZero : positive;
  const checks = {
    min: positive,
    max: highest,
    factor: fraction,
    step: positive,
    slowdown: numberCheck('a finite number above 1', (n) => n > 1 && n < Infinity),
  };
  const given = readOptions<AdaptiveOptions>(options, checks, 'adaptive ');
  const min = positive(given.min, 'adaptive min');
  const max = highest(given.max, 'adaptive max');
  if (max < min) throw invalid('adaptive max', `at least min (${min})`, max, RangeError);

  /** Where the steps would have put it: a limit that must be whole follows this, rounded down. */
  let target = policy.limit;
  let cutAt = -Infinity;
  let succeeded = 0;
  let inUse = false;
  const whole = Number.isInteger(min) && Math.floor(max) === max;
  const latency = given.slowdown ? new Latency(given.slowdown, min, policy.release !== undefined) : undefined;
  const limitAt = (value: number): number => (whole || policy.perTask ? Math.max(1, Math.floor(value)) : value);

  function moveTo(next: number): void {
    target = Math.min(max, Math.max(min, next));
    succeeded = 0;
    inUse = false;
    const limit = limitAt(target);
    if (limit !== policy.limit) policy.update({ limit });
  }

  function grow(amount: number, limit: number): void {
    succeeded += amount;
    const next = (Math.floor(target) === limit ? target : limit) + (given.step ?? Math.max(1, limit / 20));
    if (succeeded >= limit && (latency?.allows(limitAt(Math.min(next, max))) ?? true)) moveTo(next);
  }

  if (target < min || target > max) moveTo(target);
  const observeBefore = policy.observe?.bind(policy);
  policy.observe = (outcome: Outcome, now: number): void => {
    observeBefore?.(outcome, now);
    inUse ||= outcome.limiting;
    // A cut in the future was made on a fake clock, which has been removed.
    if (cutAt > now) cutAt = -Infinity;
    // A call that left before the last cut says nothing about the limit since.
    if (outcome.startedAt <= cutAt) return;
    const limit = policy.limit;
    if (outcome.result === 'overload') {
      cutAt = now;
      latency?.restart();
      moveTo(limit * (given.factor ?? 0.5));
    } else if (outcome.result === 'success') {
      const forLatency = latency?.add(now - outcome.startedAt, outcome.amount, limit, now);
      if (forLatency !== undefined) {
        // Calls that left at a higher limit would count towards the lower one.
        if (forLatency < limit) cutAt = now;
        moveTo(forLatency);
      } else if (inUse) grow(outcome.amount, limit);
    }
  };
  return policy;
}
