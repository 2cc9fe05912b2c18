import { QueueFullError } from '../errors.js';
import { amountIn, slack } from '../policies/cost.js';
import type { TaskInfo } from './events.js';
import type { Scheduler } from './scheduler.js';
import type { Task } from './task.js';
import { VictimIndex } from './task-index.js';

/**
 * Picks what to drop when a newcomer takes the queue past a bound. `waiting` holds the other tasks, oldest first,
 * without retries. `drop` defaults to the newcomer and `error` to a `QueueFullError`.
 */
export type OverflowHandler = (
  newcomer: TaskInfo,
  waiting: TaskInfo[],
) => { drop?: TaskInfo | undefined; error?: unknown } | undefined;

/** What gives way at a bound: the newcomer, the oldest task, the newest of the lowest priority, or your own pick. */
export type Overflow = 'reject' | 'drop-oldest' | 'drop-lowest' | OverflowHandler;

function byAge(owner: Scheduler): VictimIndex {
  return owner.backlog.index('by age', () => new VictimIndex(() => 0));
}

function byPriority(owner: Scheduler): VictimIndex {
  return owner.backlog.index('by priority', () => new VictimIndex((task) => -task.priority));
}

function askHandler(owner: Scheduler, handler: OverflowHandler, newcomer: Task): [Task | undefined, unknown] {
  const others = byAge(owner)
    .entries.toArray()
    .map((entry) => entry.task)
    .filter((task) => task !== newcomer);
  const tasks = new Map([newcomer, ...others].map((task) => [task.info(), task]));
  const [incoming, ...waiting] = tasks.keys();
  try {
    const { drop = incoming, error } = handler(incoming, waiting) ?? {};
    const victim = tasks.get(drop);
    return victim ? [victim, error] : [newcomer, new TypeError('overflow must drop one of the tasks that it is given')];
  } catch (error) {
    return [newcomer, error];
  }
}

function pickVictim(owner: Scheduler, newcomer: Task): [victim: Task | undefined, error?: unknown] {
  const { overflow, maxQueuedCost = {} } = owner.settings;
  if (typeof overflow === 'function') return askHandler(owner, overflow, newcomer);
  // Pushing others out would not help a task that is over the bound by itself.
  const tooLarge = Object.entries(maxQueuedCost).some(
    ([unit, bound]) => amountIn(newcomer.spec.cost, unit) > bound + slack(bound),
  );
  if (overflow === 'reject' || tooLarge) return [newcomer];
  if (overflow === 'drop-oldest') return [byAge(owner).entries.first?.task];
  return [byPriority(owner).entries.lastOfTop?.task];
}

/** Drops tasks until the backlog is within its bounds again, or the newcomer is gone. */
export function enforceBounds(owner: Scheduler, newcomer: Task): void {
  const { backlog, settings } = owner;
  // Started with the first task: the order in which the tasks of different keys came cannot be told later.
  if (settings.overflow !== 'reject') (settings.overflow === 'drop-lowest' ? byPriority : byAge)(owner);
  while (newcomer.isWaiting && backlog.compareToBounds() > 0) {
    const overCount = owner.stats.size > settings.maxQueued;
    const bound = overCount ? `maxQueued is ${settings.maxQueued}` : 'maxQueuedCost is reached';
    const [victim = newcomer, error = new QueueFullError(`The queue is full: ${bound}`)] = pickVictim(owner, newcomer);
    owner.abort([victim], error);
    // One in, one out: retries or a lowered bound may keep the count above it, and that is no reason to drop more.
    if (overCount && backlog.compareToBounds() <= owner.stats.size - settings.maxQueued) return;
  }
}
