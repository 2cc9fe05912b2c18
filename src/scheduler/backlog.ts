import { amountIn, slack } from '../policies/cost.js';
import type { Amounts, SortingPolicy } from '../policies/policy.js';
import { Alarm } from '../time/agenda.js';
import { until } from '../time/clock.js';
import type { Lane } from './lane.js';
import type { Scheduler } from './scheduler.js';
import type { Task } from './task.js';
import type { TaskIndex } from './task-index.js';

/** The sum of the waiting tasks' costs in one unit. */
class CostTotal implements TaskIndex {
  total = 0;
  readonly #unit: string;
  /** Makes `add` safe to repeat, as the other indexes are. */
  readonly #counted = new Set<Task>();

  constructor(unit: string) {
    this.#unit = unit;
  }

  add(task: Task): void {
    if (!this.#counted.has(task)) this.total += amountIn(task.spec.cost, this.#unit);
    this.#counted.add(task);
  }

  remove(task: Task): void {
    if (this.#counted.delete(task)) this.total -= amountIn(task.spec.cost, this.#unit);
  }
}

/** The waiting tasks: the ready ones in the store, the delayed ones on the agenda, and the counts of both. */
export class Backlog {
  readonly #owner: Scheduler;
  /** Dropped whenever the backlog empties. */
  #indexes: Map<string, TaskIndex> | undefined;

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  /** Adds a task that is ready at `readyAt`. Throws, and adds nothing, if a user's store does. */
  add(task: Task, readyAt: number): void {
    const { lane } = task;
    if (readyAt > task.since) this.#delay(task, readyAt);
    else this.#makeReady(task);
    if (lane.stats.size++ === 0) lane.watch();
    if (this.#owner.stats.size++ === 0) this.#owner.gate.watch();
    if (this.#indexes) for (const index of this.#indexes.values()) index.add(task);
  }

  remove(task: Task, tookTurn: boolean): void {
    const { lane, extras } = task;
    const owner = this.#owner;
    if (task.state === 'ready') this.#takeFromStore(task, tookTurn);
    else lane.delayed?.delete(task);
    task.state = 'new';
    if (extras) {
      owner.agenda.cancel(extras.due);
      owner.agenda.cancel(extras.deadline);
    }
    if (this.#indexes) for (const index of this.#indexes.values()) index.remove(task);
    if (--lane.stats.size === 0) lane.unwatch();
    if (--owner.stats.size > 0) return;
    owner.gate.unwatch();
    this.#indexes = undefined;
  }

  /** A ready task goes to the back of its new priority. */
  setPriority(task: Task, priority: number): void {
    if (priority === task.priority) return;
    const wasReady = task.state === 'ready';
    if (wasReady) this.#takeFromStore(task, false);
    task.spec = task.spec.copy();
    task.spec.priority = priority;
    if (this.#indexes) for (const index of this.#indexes.values()) index.add(task);
    if (wasReady) this.#readyOrDrop(task);
  }

  /** Delays a ready task, if one of its key's policies asks for that. */
  stepsAside(task: Task, now: number): boolean {
    for (const { policy } of task.lane.local) {
      // Each task of a backlog may step aside in its turn, which must stay a small part of the wait.
      const time = (policy as SortingPolicy).asideUntil?.(task.spec, now, task.lane.ready / 2) ?? 0;
      if (until(time, now) === 0) continue;
      this.#takeFromStore(task, false);
      this.#delay(task, time);
      return true;
    }
    return false;
  }

  /** The waiting tasks of one lane, or of all. */
  tasks(lane?: Lane): Task[] {
    return (lane ? [lane] : this.#owner.lanes.all()).flatMap((each) =>
      each.stats.size > 0 ? [...this.#owner.store.list(each.key), ...(each.delayed ?? [])] : [],
    );
  }

  /** The named index, kept up to date from now until the backlog empties. */
  index<Index extends TaskIndex>(name: string, create: () => Index): Index {
    let index = this.#indexes?.get(name) as Index | undefined;
    if (index) return index;
    index = create();
    if (this.#owner.stats.size === 0) return index;
    for (const task of this.tasks().sort((a, b) => a.since - b.since)) index.add(task);
    this.#indexes ??= new Map();
    this.#indexes.set(name, index);
    return index;
  }

  /** How the waiting work stands to its bounds: below 0 within them, 0 at one of them, above 0 past one. */
  compareToBounds(): number {
    const { maxQueued, maxQueuedCost } = this.#owner.settings;
    const byCount = this.#owner.stats.size - maxQueued;
    return maxQueuedCost ? Math.max(byCount, this.#compareCost(maxQueuedCost)) : byCount;
  }

  #compareCost(bounds: Amounts): number {
    let worst = -1;
    for (const [unit, bound] of Object.entries(bounds)) {
      const excess = this.index(`cost in ${unit}`, () => new CostTotal(unit)).total - bound;
      worst = Math.max(worst, Math.abs(excess) <= slack(bound) ? 0 : excess);
    }
    return worst;
  }

  #delay(task: Task, readyAt: number): void {
    task.state = 'delayed';
    task.lane.delayed ??= new Set();
    task.lane.delayed.add(task);
    task.extend().due = this.#owner.agenda.set(new Alarm(() => this.#readyOrDrop(task)), readyAt);
  }

  #readyOrDrop(task: Task): void {
    task.lane.delayed?.delete(task);
    task.state = 'delayed';
    try {
      this.#makeReady(task);
    } catch (error) {
      this.#owner.abort([task], error);
    }
  }

  #makeReady(task: Task): void {
    this.#owner.store.add(task);
    task.state = 'ready';
    task.lane.ready++;
    // The lane was blocked for its first task, which this one may have replaced.
    this.#owner.turnstile.unblock(task.lane);
  }

  #takeFromStore(task: Task, tookTurn: boolean): void {
    const { lane } = task;
    const owner = this.#owner;
    owner.turnstile.unblock(lane);
    try {
      owner.store.remove(task, tookTurn);
    } catch (error) {
      owner.faultSoon(error);
    }
    if (--lane.ready === 0 || lane.seatedFor === task) owner.turnstile.withdraw(lane);
    if (lane.ready === 0) owner.remote?.withdraw(lane);
  }
}
