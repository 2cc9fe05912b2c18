import type { Charge } from '../policies/charge.js';
import type { Policy } from '../policies/policy.js';
import type { Lane } from './lane.js';
import type { Scheduler } from './scheduler.js';
import type { Task } from './task.js';

/**
 * A home for limit state outside the process. Tasks stay in the local store, and the scheduler stays synchronous: the
 * remote asks ahead for grants, and pumps the scheduler when it has them.
 */
export interface Remote {
  /** Whether an answer is on its way, so that a task with `maxWait: 0` may yet start. */
  readonly isAsking: boolean;
  /** Throws if one of the policies cannot be kept there. */
  accept(policies: readonly Policy[], key?: string): void;
  /** The grant for the task whose turn it is. Without one, the task waits, and the remote sees to the rest. */
  claim(task: Task, now: number): Charge | undefined;
  /** The ms left of the last refusal that applies to the task, or 0. */
  knownWait(task: Task, now: number): number;
  /** Passes on a hold. */
  hold(key: string | undefined, ms: number): void;
  /** The lane has no ready task left. */
  withdraw(lane: Lane): void;
  /** A limit was updated or replaced, so earlier refusals no longer hold. */
  limitsChanged(): void;
  /** Resolves when what is owed has been sent, or could not be. */
  flushed(): Promise<void>;
}

/** Limits that are kept outside the process, as made by `sharedLimits` of `paceline/redis`. */
export interface SharedLimits {
  /** Queues that use the same name share their limits. */
  readonly name: string;
}

/** What a `SharedLimits` has besides, out of the users' sight. */
export interface RemoteSource extends SharedLimits {
  connect(scheduler: Scheduler): Remote;
}
