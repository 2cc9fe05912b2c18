import type { Policy } from '../policies/policy.js';
import type { Settings } from '../task/settings.js';
import type { Upcoming } from '../task/spec.js';
import type { Task } from '../task/task.js';
import type { Timer } from '../time/timer.js';
import type { Answer, Wait } from './answer.js';
import type { Balance } from './balance.js';
import type { Budget } from './budget.js';
import type { Key, Scope, Tenant } from './scope.js';

/** A key's name, or `undefined` for the queue. A tenant stands for itself, so that its name never meets a key's. */
export type ScopeId = string | undefined | Tenant;

/**
 * A home for limit state outside the process. Tasks stay in the local store, and the scheduler stays synchronous: the
 * remote asks ahead for grants, and wakes the queue when it has them.
 */
export interface Remote {
  /** Throws if one of the policies cannot be kept there. */
  accept(policies: readonly Policy[], owner?: ScopeId): void;
  /** The grant for the task whose turn it is, or why it must wait. The remote then sees to the rest. */
  claim(task: Task<Key>, now: number): Answer;
  /** The last refusal that applies to the task. */
  knownWait(task: Task<Key>, now: number): Wait | undefined;
  /** Whether an answer is on its way on which the task, whose `maxWait` ended at `dueAt`, may yet start. */
  mayGrant(task: Task<Key>, dueAt: number, now: number): boolean;
  /** Passes on a hold. */
  hold(key: string | undefined, ms: number): void;
  /** Passes on a hold on those of a key's tasks that its learner knows by this name. */
  holdNamed(key: string | undefined, name: string, ms: number): void;
  /** The scope's own hold is in a task's way. Gives the ms after which to look again, since another process may lift it. */
  checkHold(scope: Scope, now: number): number;
  /** Applies the change, if any, and gives what the scope's limits then have left there. */
  balances(scope: Scope, change?: 'reset' | { budget: Budget; amount: number }): Promise<Map<Budget, Balance>>;
  /** The key or tenant has no ready task left. */
  withdraw(key: Key): void;
  /** A limit was updated or replaced, so earlier refusals no longer hold. */
  limitsChanged(): void;
  /** Resolves when what is owed has been sent, or could not be. */
  flushed(): Promise<void>;
}

/** What a remote may know and ask of its queue. */
export interface RemoteHost {
  readonly queue: Scope;
  readonly timer: Timer;
  readonly settings: Readonly<Pick<Settings, 'maxTransit' | 'shareToLeave'>>;
  /** What the maps that are under way have yet to push. */
  readonly maps: ReadonlySet<Upcoming>;
  /** Up to `most` of the tasks that could start next, in order. */
  upcoming(most: number): Task<Key>[];
  findTenant(name: string): Tenant | undefined;
  /** The key's or tenant's first task is to be claimed for again. */
  askAgain(key: Key): void;
  /** The keys whose holds and lessons a reset of the scope ends. */
  keysResetWith(scope: Scope): Key[];
  /** Another process has lifted the scope's hold. */
  lift(scope: Scope): void;
  /** An answer has come, or will not: starts what can start. */
  wake(): void;
  /** Rejects the tasks that are ready. */
  reject(error: unknown): void;
  /** Tells of an outage. */
  report(error: Error): void;
}

/** Limits that are kept outside the process, as made by `sharedLimits` of `paceline/redis`, `/postgres`, `/sqlite` or `/shared`. */
export interface SharedLimits {
  /** Queues that use the same name share their limits. */
  readonly name: string;
}

/** What a `SharedLimits` has besides, out of the users' sight. */
export interface RemoteSource extends SharedLimits {
  connect(host: RemoteHost): Remote;
}
