import { abortWith } from '../platform.js';
import type { Cost } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Counts } from '../task/counts.js';
import { NoRetryError, withoutNoRetry } from '../task/errors.js';
import type { Run, Task } from '../task/task.js';
import type { Alarm } from '../time/timer.js';

/** What attempts tell their queue. */
export interface AttemptListener<Key extends Counts> {
  /** The function resolved, or a permit was released. */
  returned(attempt: Attempt<Key>, result: unknown): void;
  /** The function threw, or has timed out and goes on. */
  failed(attempt: Attempt<Key>, error: unknown, hasEnded: boolean): void;
  corrected(attempt: Attempt<Key>, charges: Charge | undefined, cost: Cost): void;
  /** The attempt gave up its slot. */
  freed(attempt: Attempt<Key>): void;
  fault(error: unknown): void;
}

/**
 * One run of a task's function. It outlives its task if the function goes on after a timeout or an abort.
 * Not a literal: after a burst, V8 would make those in the old generation, which is slower.
 */
export class Attempt<Key extends Counts = Counts> implements Run {
  readonly task: Task<Key>;
  readonly ofKey: Key;
  readonly listener: AttemptListener<Key>;
  readonly number: number;
  /** Let go of once none has a step left. Only the function's context keeps them then, for `setCost`. */
  charges: Charge | undefined;
  readonly isCharged: boolean;
  readonly waited: number;
  startedAt: number;
  cost: Amounts;
  holdsSlot = true;
  /** Ends the timeout, and after that the grace. */
  alarm: Alarm | undefined = undefined;
  /** A controller is costly, so it is made when the signal is first read. Until then, an abort is only noted. */
  abortion: AbortController | { reason: unknown } | undefined = undefined;

  constructor(task: Task<Key>, listener: AttemptListener<Key>, charges: Charge | undefined, at: number) {
    this.task = task;
    this.ofKey = task.ofKey;
    this.listener = listener;
    this.number = task.failures + 1;
    this.charges = charges;
    this.isCharged = charges !== undefined;
    this.waited = at > task.since ? at - task.since : 0;
    this.startedAt = at;
    this.cost = task.spec.cost;
  }
}

/** Whether the attempt's outcome is still its task's. */
export function isCurrent(attempt: Run & { task: Task }): boolean {
  return attempt.task.state === attempt;
}

export function signalOf(attempt: Attempt): AbortSignal {
  const noted = attempt.abortion;
  if (noted && 'signal' in noted) return noted.signal;
  const controller = new AbortController();
  if (noted) abortWith(controller, noted.reason);
  attempt.abortion = controller;
  return controller.signal;
}

export function abortAttempt(attempt: Pick<Attempt, 'abortion'>, reason: unknown): void {
  attempt.abortion ??= { reason };
  if ('signal' in attempt.abortion) abortWith(attempt.abortion, reason);
}

/** The error that an attempt has failed with. If it came in a `NoRetryError`, no attempt is to follow. */
export function ownErrorOf(attempt: Attempt, thrown: unknown): unknown {
  if (thrown instanceof NoRetryError && isCurrent(attempt)) attempt.task.extend().isFinal = true;
  return withoutNoRetry(thrown);
}
