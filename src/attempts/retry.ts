import { isThenable } from '../checks.js';
import { type Refusal, RetryAfterError } from '../task/errors.js';
import type { RetryRule } from '../task/spec.js';
import { durationOrPassed } from '../time/duration.js';
import { type Attempt, isCurrent } from './attempt.js';

/** What is to follow a failed attempt. */
export interface RetryPlan {
  /** The pause before the next attempt. */
  delay: number;
  /** Set if the server refused. */
  refusal: Partial<Refusal> | undefined;
  /** Whether its key refused or failed it, so that another key of a pool may take it at once. */
  isOfKey: boolean;
  /** Whether the pause is a hold on the task's key, or on the queue, and not the task's own backoff. */
  holds: boolean;
  /** Asks whether to retry. The answer may be a promise. Undefined if no retry is left. */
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

export function planRetry(attempt: Attempt, ofQueue: RetryRule | undefined, error: unknown): RetryPlan {
  const { task } = attempt;
  const own = task.spec.terms.retry;
  // A task's rule goes over its queue's, so `retry: 5` on a task keeps the queue's backoff.
  const rule = { retries: ofQueue || own ? 3 : 0, when: () => true, ...ofQueue, ...own };
  const refusal: Partial<Refusal> | undefined = error instanceof RetryAfterError ? error : undefined;
  const fault = isCurrent(attempt) ? task.spec.terms.hooks?.failed?.(error) : undefined;
  if (refusal?.isFreeRetry || fault === 'free retry') task.extend().freeRetries++;
  const counted = attempt.number - (task.extras?.freeRetries ?? 0);
  const first = [rule.delay, ofQueue?.delay].find((each) => typeof each === 'number') ?? 200;
  const delay = refusal?.retryAfterMs ?? backoff(rule, first, Math.max(1, counted));
  const holds = refusal !== undefined && refusal.holds !== false;
  const isOver = counted > rule.retries || task.extras?.isFinal || fault === 'no retry';
  const shown = task.spec.terms.hooks?.ownError?.(error) ?? error;
  const when = isOver ? undefined : () => ask(() => rule.when(error, attempt.number), shown);
  const choose = rule.delay;
  const ownDelay = typeof choose === 'function' ? () => checked(choose(shown, attempt.number)) : undefined;
  return { delay, refusal, isOfKey: (refusal ?? fault) !== undefined, holds, when, ownDelay };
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
export function applyOwnDelay(plan: RetryPlan, fault: (error: unknown) => void): void {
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
