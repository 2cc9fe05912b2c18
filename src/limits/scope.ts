import { HeapItem } from '../collections/heap.js';
import type { Linked } from '../collections/list.js';
import type { Amounts, Policy } from '../policies/policy.js';
import { type Counts, noStats, type TenantCounts } from '../task/counts.js';
import type { RetryPlan } from '../task/sequel.js';
import type { Spec } from '../task/spec.js';
import type { Task } from '../task/task.js';
import type { Answer, Wait } from './answer.js';
import { type Budget, budgetOf, type Watcher } from './budget.js';
import type { KeyHealth, KeyLessons } from './key-gates.js';

const NONE: readonly never[] = [];

/** Answers in place of `Limits` for the tasks of a pool, whose key is chosen for each attempt. */
export interface Router {
  open(spec: Spec, at: number, tenant: Tenant | undefined): Key;
  misfit(cost: Amounts): Error | undefined;
  waitOf(task: Task<Key>, at: number): Wait;
  holdsEnd(task: Task<Key>, at: number): number;
  ask(task: Task<Key>, at: number): Answer;
  /** The key for which `ask` has just said go. */
  take(): Key;
  /** The task as one of the key that the shared limits are to be asked about. */
  standInFor(task: Task<Key>): Task<Key> | undefined;
  /** The task's present key has failed it. If that is the key's fault, the pause is for it alone: another may go at once. */
  replan(task: Task<Key>, plan: RetryPlan): void;
  /** Whether a key other than its present one could still run the task. */
  hasOtherKey(task: Task<Key>): boolean;
  /** Whether the task is on its present key for the first time, and has yet to try another. */
  hasUntriedKey(task: Task<Key>): boolean;
  /** The key has refused for too long to wait, so it is passed over for a while. */
  setSpent(name: string): void;
  tasksChanged(): void;
}

/** Hears that one of a scope's policies was updated. If it `shrunk`, some waiting tasks may no longer fit. */
export type OnUpdate = (scope: Scope, shrunk: boolean) => void;

/** The limits and the hold that a task must pass: those of the whole queue, of one key or of one tenant. */
export class Scope extends HeapItem implements Counts {
  readonly name: string | undefined;
  readonly stats = noStats();
  ready = 0;
  retrying = 0;
  /** As the user gave them. */
  policies: readonly Policy[] = NONE;
  /** The gates that paceline/http gives each key. */
  health: KeyHealth | undefined = undefined;
  lessons: KeyLessons | undefined = undefined;
  /** All of its limits. */
  budgets: readonly Budget[] = NONE;
  /** The budgets that this process decides on: all of them, unless the queue is `shared`. */
  localBudgets: readonly Budget[] = NONE;
  /** 0 when not held, so that no clock is needed to tell. */
  holdEndsAt = 0;
  heldFor = 0;
  /** What its first task waits for, as last asked. `sortKey` is then when to ask again. */
  wait: (Wait & { endsAt: number }) | undefined = undefined;
  /** The lines of the pools that wait for it. */
  guests: Set<Key> | undefined = undefined;
  /** Kept, because every task asks. */
  #hasNoLimit = true;
  #watchers: readonly Watcher[] | undefined;

  constructor(name?: string) {
    super();
    this.name = name;
  }

  /** Who waits for its hold or its limits. */
  get who(): Wait['who'] {
    return 'queue';
  }

  /** Whether it can hold back no task. */
  get isOpen(): boolean {
    return this.#hasNoLimit && this.holdEndsAt === 0;
  }

  /** Skips the budgets in `except`: a policy that is given twice is still charged once. Ends any watching. */
  setPolicies(policies: readonly Policy[], isShared: boolean, except: readonly Budget[] = NONE): void {
    this.#unwatch();
    const budgets = [...new Set(policies.map(budgetOf))].filter((budget) => !except.includes(budget));
    for (const budget of budgets) {
      if (this.budgets.includes(budget)) continue;
      budget.owner = budget.users++ === 0 || budget.owner === this.name ? this.name : undefined;
    }
    this.policies = policies;
    this.budgets = budgets.length > 0 ? budgets : NONE;
    this.#hasNoLimit = budgets.length === 0 && !this.lessons;
    this.localBudgets = isShared ? budgets.filter((budget) => budget.policy.local) : this.budgets;
  }

  /** Listens for updates only while tasks wait, or a long-lived policy would keep the queue in memory. */
  watchIfWaiting(onUpdate: OnUpdate): void {
    if (this.stats.size === 0 && this.guests === undefined) this.#unwatch();
    else if (this.budgets !== NONE) this.#watchers ??= this.#watch(onUpdate);
  }

  #watch(onUpdate: OnUpdate): Watcher[] {
    return this.budgets.map((budget) => {
      const watcher = { previous: undefined, next: undefined, changed: (shrunk: boolean) => onUpdate(this, shrunk) };
      budget.watchers.add(watcher);
      return watcher;
    });
  }

  #unwatch(): void {
    if (!this.#watchers) return;
    for (const [index, watcher] of this.#watchers.entries()) this.budgets[index].watchers.remove(watcher);
    this.#watchers = undefined;
  }
}

/** All that a queue knows of one key. */
export class Key extends Scope implements Linked<Key> {
  /** Links in line for a budget while it waits for one, or among the forgotten keys once it is idle. */
  previous: Key | undefined = undefined;
  next: Key | undefined = undefined;
  /** The budget that it is in line for, and for which task at which priority. A lower ticket is older. */
  inLine: { budget: Budget; task: Task<Key>; priority: number; ticket: number } | undefined = undefined;
  /** When its last attempt ended. Undefined until a task with a `gap` needs to know. */
  lastFinish: number | undefined = undefined;
  /** The key is not forgotten before this time, whatever its limits. */
  keptUntil = 0;
  /** Whether its policies have been let go of. */
  isForgotten = false;
  /** Whether the last task that it let start was its own, and not a pool's. */
  hadTurn = false;
  /**
   * Of a tenant that waits: the key or pool of its first task, which may have room for that though not for another's.
   * Of a key that waits: its first task's tenant.
   */
  waitsAt: Key | undefined = undefined;
  /** Set if it is no key, but the line of a pool. */
  readonly router: Router | undefined = undefined;

  override get who(): Wait['who'] {
    return 'key';
  }
}

/** A tenant's limits are asked, charged, waited for and forgotten as a key's are. */
export class Tenant extends Key implements TenantCounts {
  weight = 1;
  maxQueued = Infinity;
  hasPlan = false;
  lookUp: Promise<void> | undefined = undefined;
  readonly tasks = new Set<unknown>();
  seat: unknown = undefined;

  override get who(): Wait['who'] {
    return 'tenant';
  }
}

/** All whose limits the task must pass. */
export function scopesOf(queue: Scope, { ofKey, ofTenant }: Pick<Task<Key>, 'ofKey' | 'ofTenant'>): Scope[] {
  return ofTenant ? [queue, ofKey, ofTenant] : [queue, ofKey];
}

/** The key or the pool's line in which the task waits, also if it only stands in for a pool's call. */
export function lineOf({ spec, ofKey }: Task<Key>): Key {
  return (spec.terms.line as Key | undefined) ?? ofKey;
}
