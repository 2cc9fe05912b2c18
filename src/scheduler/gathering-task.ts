import type { Key } from '../limits/scope.js';
import { amountIn } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import { enforceBounds, excess } from '../store/overflow.js';
import type { Joiner } from '../task/joiner.js';
import { Task } from '../task/task.js';
import { now, TIME_NOISE } from '../time/clock.js';
import type { QueueTask } from './scheduler.js';
import { SharedTask } from './shared-task.js';

/** A shared task to which each caller brings a part of the work, so that its cost changes while it waits. */
export class GatheringTask<Member extends Joiner<Key>> extends SharedTask<Member> {
  /** Whether it waits for its first attempt. */
  get isUnstarted(): boolean {
    return this.task.isWaiting && this.task.failures === 0;
  }

  /** As `begin`, but it waits out of line until `release`. */
  gather(first: Member): void {
    this.add(first);
    this.#park(true);
  }

  /** Ends its gathering or its delay. Only the end of its gathering is like a push. */
  release(): void {
    const { scheduler, task } = this;
    if (task.state !== 'delayed' || task.failures > 0) return;
    const wasParked = task.extras?.due?.sortKey === Infinity;
    scheduler.loop.step(() => scheduler.move(task));
    if (wasParked) scheduler.giveChance(task);
    else scheduler.loop.run();
  }

  /** Makes these its callers, which the queue has accepted for this task or another, and releases it. */
  regroup(callers: Member[], cost: Amounts): void {
    const { scheduler, task } = this;
    task.asyncContext ??= callers[0].task.asyncContext;
    for (const caller of this.callers) scheduler.backlog.indexCaller(caller, 'remove');
    this.callers.clear();
    for (const caller of callers) this.add(caller);
    if (task.state === 'new') this.#park(false);
    this.setCost(cost);
    this.release();
  }

  /** Settles one caller while the task goes on. */
  answer(caller: Member, value: unknown): void {
    const { loop, outcomes } = this.scheduler;
    if (this.callers.delete(caller)) loop.change(() => outcomes.settle(caller, value));
  }

  /** Only a waiting task's cost changes. It keeps its place. */
  setCost(cost: Amounts): void {
    const { backlog, limits, loop } = this.scheduler;
    const { task } = this;
    if (!task.isWaiting || cost === task.spec.cost) return;
    loop.change(() => {
      backlog.setCost(task, cost);
      limits.tasksChanged(task.ofKey);
    });
  }

  /** Whether it could cost this much and stay within the queue's bounds, and start no later if it is next. */
  mayCost(cost: Amounts): boolean {
    const { limits, backlog, settings, stats } = this.scheduler;
    const { task } = this;
    if (cost === task.spec.cost) return true;
    const total = (unit: string): number => backlog.total(unit) + amountIn(cost, unit) - amountIn(task.spec.cost, unit);
    if (excess({ total }, stats.size, { ...settings, maxQueued: Infinity }) > 0) return false;
    const leadsBlockedKey = task.ofKey.wait !== undefined && task.ofKey.ready === 1;
    if (task.state !== 'ready' || !(leadsBlockedKey || backlog.peek() === task)) return true;
    const at = now();
    const grown = new Task(task.fn, { ...task.spec, cost }, task.ofKey, task.since);
    return (limits.waitOf(grown, at)?.ms ?? 0) <= (limits.waitOf(task, at)?.ms ?? 0) + TIME_NOISE;
  }

  #park(isNewWork: boolean): void {
    const { scheduler, task } = this;
    const { backlog, limits, settings } = scheduler;
    const wasFull = isNewWork && scheduler.isFull;
    if (isNewWork) scheduler.status.room?.placeTaken();
    if (!scheduler.accept(task, isNewWork)) return;
    const drop = (victim: QueueTask, error: unknown): void => scheduler.abort([victim], error);
    scheduler.loop.change(() => {
      scheduler.enqueue(task, Infinity);
      scheduler.runner.keepAsyncContext(task);
      if (wasFull) enforceBounds(backlog, limits.queue, settings, task, drop);
    });
  }
}
