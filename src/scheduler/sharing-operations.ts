import { amountIn } from '../policies/cost.js';
import { enforceBounds, excess } from '../store/overflow.js';
import { Task } from '../task/task.js';
import { now, TIME_NOISE } from '../time/clock.js';
import type { GatheringOperations } from './gathering-task.js';
import type { QueueTask, Scheduler } from './scheduler.js';

/** The few things that a task with several callers may do to its queue. */
export function sharingOperations(scheduler: Scheduler): GatheringOperations {
  const { backlog, limits, loop, outcomes, runner, settings, stats, status } = scheduler;
  return {
    create: (fn, spec) => scheduler.create(fn, spec),
    admit: (task) => void scheduler.admit(task),
    index: (caller, how) => backlog.indexCaller(caller, how),
    settle: (caller, value) => loop.change(() => outcomes.settle(caller, value)),

    join(caller) {
      const { task, spec } = caller;
      loop.change(() => {
        scheduler.join(caller);
        const hasStayed = task.extras?.group?.callers.has(caller);
        if (hasStayed && spec.priority > task.priority) scheduler.setPriority([task], spec.priority);
      });
    },

    park(task, isNewWork) {
      const wasFull = isNewWork && scheduler.isFull;
      if (isNewWork) status.room?.placeTaken();
      if (!scheduler.accept(task, isNewWork)) return;
      const drop = (victim: QueueTask, error: unknown): void => scheduler.abort([victim], error);
      loop.change(() => {
        scheduler.enqueue(task, Infinity);
        runner.keepAsyncContext(task);
        if (wasFull) enforceBounds(backlog, limits.queue, settings, task, drop);
      });
    },

    release(task) {
      const wasParked = task.extras?.due?.sortKey === Infinity;
      loop.step(() => scheduler.move(task));
      // Only the end of its gathering is like a push.
      if (wasParked) scheduler.giveChance(task);
      else loop.run();
    },

    mayCost(task, cost) {
      const total = (unit: string): number =>
        backlog.total(unit) + amountIn(cost, unit) - amountIn(task.spec.cost, unit);
      if (excess({ total }, stats.size, { ...settings, maxQueued: Infinity }) > 0) return false;
      const leadsBlockedKey = task.ofKey.wait !== undefined && task.ofKey.ready === 1;
      if (task.state !== 'ready' || !(leadsBlockedKey || backlog.peek() === task)) return true;
      const at = now();
      const grown = new Task(task.fn, { ...task.spec, cost }, task.ofKey, task.since);
      return (limits.waitOf(grown, at)?.ms ?? 0) <= (limits.waitOf(task, at)?.ms ?? 0) + TIME_NOISE;
    },

    setCost(task, cost) {
      loop.change(() => {
        backlog.setCost(task, cost);
        limits.tasksChanged(task.ofKey);
      });
    },
  };
}
