// What follows a failed attempt.

/** What the queue knows when an attempt has thrown or timed out. */
export interface Failed {
  readonly error: unknown;
  /** The task has given out something that a retry would repeat, or has thrown `NoRetryError`. */
  readonly isFinal: boolean;
  /** How many attempts before this one have used up a retry, and how many may. */
  readonly used: number;
  readonly retries: number;
}

/** The decision on a failed attempt. The user's `when` may still say no. */
export interface Sequel {
  /** Only a `counted` retry uses one up. After `other key`, a pool's call does not come back to this key. */
  readonly retry: 'no' | 'counted' | 'free' | 'other key';
  /** The ms until the next attempt. Undefined for the usual backoff. */
  readonly wait: number | undefined;
  /** Whether all tasks of the key keep that wait, or all of the queue if there is no key. */
  readonly holds: boolean;
  /** What the key's server did, if the fault lay there. Another key of a pool may then take the task at once. */
  readonly fault: 'refusal' | 'failure' | undefined;
  /** Keeps the hold for only some of the key's tasks, if it can. */
  readonly holdSome?: (ms: number) => boolean;
  /** Whether a policy that adapts is to come down. */
  readonly isOverload: boolean;
  /** The error as the user's `when` and `delay` are to see it. */
  readonly ownError: unknown;
  /**
   * The task may be a write. Where tasks run one at a time, its retry keeps its place, so that it overwrites no later
   * one.
   */
  readonly isWrite?: boolean;
  /** Called once it is certain that the task runs again. */
  readonly confirmed?: () => void;
}

/** A sequel, with its pause worked out. A pool or the user's `delay` may change the last two. */
export interface RetryPlan {
  readonly sequel: Sequel;
  delay: number;
  /** Whether the pause is a hold, and not the task's own backoff. */
  holds: boolean;
}
