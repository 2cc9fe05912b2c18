import { isThenable } from '../checks.js';
import { isRetryAfterError } from '../task/errors.js';
import type { Failed, RetryPlan, Sequel } from '../task/sequel.js';
import { DEFAULT_RETRIES, type RetryRule } from '../task/spec.js';
import { durationOrPassed } from '../time/duration.js';
import { type Attempt, isCurrent } from './attempt.js';

/** A plan, with the user's part in it. */
export interface AskedPlan extends RetryPlan {
  /** Asks whether to retry. The answer may be a promise. Undefined if no retry is to follow anyway. */
  when: (() => unknown) | undefined;
  /** Asks the user's `delay`, if that is a function. */
  ownDelay: (() => number | undefined) | undefined;
}

/** The pause after the given attempt. Jitter takes off up to half, so that tasks that failed together part ways. */
function backoff(rule: RetryRule, delay: number, attempt: number): number {
  const { factor = 2, maxDelay = 150 * delay, jitter = true } = rule;
  const full = delay && Math.min(delay * factor ** (attempt - 1), maxDelay, Number.MAX_SAFE_INTEGER);
  return jitter ? full * (1 - Math.random() / 2) : full;
}

/** Any failure is retried while retries are left, and a `RetryAfterError` holds the key. */
function usualSequel({ error, isFinal, used, retries }: Failed): Sequel {
  const holds = isRetryAfterError(error);
  return {
    retry: isFinal || used >= retries ? 'no' : 'counted',
    wait: holds ? error.retryAfterMs : undefined,
    holds,
    fault: holds ? 'refusal' : undefined,
    isOverload: holds,
    ownError: error,
  };
}

/** Undefined for the late end of an attempt whose hooks have decided already, at its timeout or abort. */
export function planRetry(attempt: Attempt, ofQueue: RetryRule | undefined, error: unknown): AskedPlan | undefined {
  const { task, number } = attempt;
  const { retry: own, hooks } = task.spec.terms;
  if (hooks?.decide && !isCurrent(attempt)) return undefined;
  // A task's rule goes over its queue's, so `retry: 5` on a task keeps the queue's backoff.
  const rule = { retries: ofQueue || own ? DEFAULT_RETRIES : 0, when: () => true, ...ofQueue, ...own };
  const extras = task.extend();
  const failed = {
    error,
    isFinal: extras.isFinal === true,
    used: number - 1 - extras.freeRetries,
    retries: rule.retries,
  };
  const sequel = (hooks?.decide ?? usualSequel)(failed);
  const { retry, wait, holds, ownError } = sequel;
  if (retry === 'free' || retry === 'other key') extras.freeRetries++;
  const first = [rule.delay, ofQueue?.delay].find((each) => typeof each === 'number') ?? 200;
  const delay = wait ?? backoff(rule, first, Math.max(1, number - extras.freeRetries));
  const when = retry === 'no' ? undefined : () => ask(() => rule.when(ownError, number), ownError);
  const choose = rule.delay;
  const ownDelay = typeof choose === 'function' ? () => checked(choose(ownError, number)) : undefined;
  return { sequel, delay, holds, when, ownDelay };
}

function checked(delay: unknown): number | undefined {
  return delay == null ? undefined : durationOrPassed(delay, 'The result of retry delay');
}

/** A `when` that throws the task's error again means no. */
function ask(when: () => unknown, error: unknown): unknown {
  function noIfSame(thrown: unknown): false {
    if (thrown !== error) throw thrown;
    return false;
  }
  try {
    const answer = when();
    return isThenable(answer) ? Promise.resolve(answer).catch(noIfSame) : answer;
  } catch (thrown) {
    return noIfSame(thrown);
  }
}

/** Puts in what the user's `delay` gives. A refusal's hold stands beside it, and a pool does not cut it short. */
export function applyOwnDelay(plan: AskedPlan, fault: (error: unknown) => void): void {
  try {
    const delay = plan.ownDelay?.();
    if (delay !== undefined) Object.assign(plan, { delay, holds: false });
  } catch (error) {
    fault(error);
  }
}

/** When the backoff after a failure at `at` ends. Undefined if the task goes straight back in line. */
export function readyAtOf({ holds, delay }: RetryPlan, at: number): number | undefined {
  return holds || delay === 0 ? undefined : at + delay;
}
