import type { Amounts } from '../policies/policy.js';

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
