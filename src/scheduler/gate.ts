import { HeapItem } from '../collections/heap.js';
import { type Budget, budgetOf, type Watcher } from '../policies/budget.js';
import type { Policy } from '../policies/policy.js';
import type { Alarm } from '../time/agenda.js';
import type { Scheduler } from './scheduler.js';

const NONE: readonly never[] = [];

/** The limits and the hold that a task must pass: one for the whole queue, and one for each key. */
export class Gate extends HeapItem {
  readonly owner: Scheduler;
  /** As the user gave them. */
  policies: readonly Policy[] = NONE;
  /** All of its limits. */
  budgets: readonly Budget[] = NONE;
  /** Those that this process decides on: all of them, unless the queue is `shared`. */
  local: readonly Budget[] = NONE;
  /** 0 when not held, so that no clock is needed to tell. */
  heldUntil = 0;
  /** Rings when it is worth asking again. */
  alarm: Alarm | undefined = undefined;
  #watchers: readonly Watcher[] | undefined;

  constructor(owner: Scheduler) {
    super();
    this.owner = owner;
  }

  /** Skips the budgets in `except`: a policy that is given twice is still charged once. */
  setPolicies(policies: readonly Policy[], except: readonly Budget[] = NONE): void {
    const watching = this.#watchers !== undefined;
    if (watching) this.unwatch();
    const budgets = policies
      .map(budgetOf)
      .filter((budget, index, all) => all.indexOf(budget) === index && !except.includes(budget));
    for (const budget of budgets) if (!this.budgets.includes(budget)) budget.users++;
    this.policies = policies;
    this.budgets = budgets.length > 0 ? budgets : NONE;
    this.local = this.owner.remote ? budgets.filter((budget) => budget.policy.local) : this.budgets;
    if (watching) this.watch();
  }

  /** Listens for updates. Only while tasks wait, or a long-lived policy would keep the queue in memory. */
  watch(): void {
    this.#watchers = this.budgets.length === 0 ? NONE : this.budgets.map((budget) => this.#watch(budget));
  }

  unwatch(): void {
    const watchers = this.#watchers ?? NONE;
    for (let index = 0; index < watchers.length; index++) this.budgets[index].watchers.remove(watchers[index]);
    this.#watchers = undefined;
  }

  #watch(budget: Budget): Watcher {
    const changed = (shrunk: boolean): void => this.owner.limitsChanged(this, shrunk);
    const watcher = { previous: undefined, next: undefined, changed };
    budget.watchers.add(watcher);
    return watcher;
  }
}
