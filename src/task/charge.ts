import type { Amounts } from '../policies/policy.js';
import { now } from '../time/clock.js';

/** What one attempt owes a limit, wherever that limit's state lives. */
export interface Charge {
  /** An attempt's charges form a chain, which is smaller than an array. */
  readonly next: Charge | undefined;
  /** Whether `land` or `release` has anything left to do. */
  readonly isOpen: boolean;
  /** The call left at `at`, and reaches the server within `maxTransit`. */
  depart(at: number, maxTransit: number, now: number): void;
  /** The call has ended, so the server has seen it if it ever will. */
  land(now: number): void;
  /** The attempt turned out to cost this. */
  correct(cost: Amounts, now: number): void;
  /** The attempt no longer runs. */
  release(now: number): void;
  /** The attempt will not start after all. */
  cancel(now: number): void;
}

/**
 * The process may be paused between the clock reading and a function's first line, so a charge is dated when the function
 * returns control. One that keeps control for this many ms is doing its own work, and is dated at the call.
 */
const LONGEST_PAUSE = 25;

export type Step = 'depart' | 'land' | 'release';

/**
 * Takes each charge of a call that was made at `calledAt` one step on, and tells whether any has a step left. A policy
 * that throws does not keep the others from theirs.
 */
export function stepAll(
  first: Charge | undefined,
  step: Step,
  calledAt: number,
  maxTransit: number,
  fault: (error: unknown) => void,
): boolean {
  let at: number | undefined;
  let isOpen = false;
  for (let charge = first; charge !== undefined; charge = charge.next) {
    if (!charge.isOpen) continue;
    at ??= now();
    try {
      if (step === 'depart') charge.depart(at - calledAt < LONGEST_PAUSE ? at : calledAt, maxTransit, at);
      else charge[step](at);
    } catch (error) {
      fault(error);
    }
    isOpen ||= charge.isOpen;
  }
  return isOpen;
}
