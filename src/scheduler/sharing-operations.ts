import { amountIn } from '../policies/cost.js';
import { enforceBounds, excess } from '../store/overflow.js';
import { Task } from '../task/task.js';
import { now, TIME_NOISE } from '../time/clock.js';
import type { GatheringOperations } from './gathering-task.js';
import type { ReplacingOperations } from './replacing-task.js';
import type { QueueTask, Scheduler } from './scheduler.js';
import type { SharingOperations } from './shared-task.js';

/** The few things that a task with several callers may do to its queue. */
export function sharingOperations(scheduler: Scheduler): SharingOperations {
  const { backlog, limits, loop, runner, settings, status } = scheduler;
  return {
    create: (fn, spec) => scheduler.create(fn, spec),
    admit: (task) => void scheduler.admit(task),
    index: (caller, how) => backlog.indexCaller(caller, how),

    join(caller) {
      const { task, spec } = caller;
      loop.change(() => {
        scheduler.join(caller);
        const hasStayed = task.extras?.group?.callers.has(caller);
        if (hasStayed && spec.priority > task.priority) scheduler.setPriority([task], spec.priority);
      });
    },

    park(task, isNewWork) {
      const { ofTenant } = task;
      const wasFull = isNewWork && (scheduler.isFull || (ofTenant && ofTenant.stats.size >= ofTenant.maxQueued));
      if (isNewWork) status.room?.placeTaken();
      if (!scheduler.accept(task, isNewWork)) return;
      const drop = (victim: QueueTask, error: unknown): void => scheduler.abort([victim], error);
      loop.change(() => {
        scheduler.addToBacklog(task, Infinity);
        runner.keepAsyncContext(task);
        if (wasFull) enforceBounds(backlog, limits.queue, settings, task, drop);
      });
    },
  };
}

/** What a task whose function can be replaced may do besides. */
export function replacingOperations(scheduler: Scheduler): ReplacingOperations {
  const { backlog, limits, loop } = scheduler;
  return {
    ...sharingOperations(scheduler),
    renew(task, spec) {
      backlog.renew(task, spec);
      limits.taskMoved(task, false);
    },

    move: (task, readyAt) => scheduler.move(task, readyAt),
    limitWait: (caller) => loop.change(() => scheduler.callers.limitWait(caller)),
  };
}

/** What a task that gathers callers may do besides. */
export function gatheringOperations(scheduler: Scheduler): GatheringOperations {
  const { backlog, limits, loop, outcomes, settings, stats } = scheduler;
  return {
    ...sharingOperations(scheduler),
    settle: (caller, value) => loop.change(() => outcomes.settle(caller, value)),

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
      const leadsBlockedKey = [task.ofKey, task.ofTenant].some((own) => own?.wait && own.ready === 1);
      if (task.state !== 'ready' || !(leadsBlockedKey || backlog.peek() === task)) return true;
      const at = now();
      const grown = new Task(task.fn, { ...task.spec, cost }, task.ofKey, task.since, task.ofTenant);
      return (limits.waitOf(grown, at)?.ms ?? 0) <= (limits.waitOf(task, at)?.ms ?? 0) + TIME_NOISE;
    },

    setCost(task, cost) {
      loop.change(() => {
        backlog.setCost(task, cost);
        limits.taskMoved(task, false);
      });
    },
  };
}
