import { isThenable } from '../checks.js';
import { amountIn, slack } from '../policies/cost.js';
import type { Counts } from '../task/counts.js';
import { QueueFullError } from '../task/errors.js';
import type { Settings } from '../task/settings.js';
import { labelOf, type Task } from '../task/task.js';
import type { Backlog } from './backlog.js';
import { byRank } from './task-index.js';

type Bounds = Pick<Settings, 'maxQueued' | 'maxQueuedCost' | 'overflow' | 'name'>;

/** How waiting work of this `size` stands to its bounds: below 0 within them, 0 at one of them, above 0 past one. */
export function excess(backlog: { total(unit: string): number }, size: number, bounds: Bounds): number {
  let worst = size - bounds.maxQueued;
  for (const unit in bounds.maxQueuedCost) {
    const bound = bounds.maxQueuedCost[unit];
    const over = backlog.total(unit) - bound;
    worst = Math.max(worst, Math.abs(over) <= slack(bound) ? 0 : over);
  }
  return worst;
}

/** The error for a waiting task that takes its tenant past its plan's bound. A retry is never refused. */
export function overflowOfTenant(task: Task, queue: string | undefined): Error | undefined {
  const { ofTenant } = task;
  if (!ofTenant || ofTenant.stats.size <= ofTenant.maxQueued || task.failures > 0) return undefined;
  return new QueueFullError(
    `The queue is full: the tenant's maxQueued is ${ofTenant.maxQueued} ${labelOf(task, queue)}`,
  );
}

/** Names tasks to drop, with their errors, until the backlog is within its bounds again or the newcomer is gone. */
export function enforceBounds<Key extends Counts>(
  backlog: Backlog<Key>,
  { stats }: Counts,
  bounds: Bounds,
  newcomer: Task<Key>,
  drop: (task: Task<Key>, error: unknown) => void,
): void {
  const { overflow, maxQueued, maxQueuedCost = {} } = bounds;
  const ofTenant = overflowOfTenant(newcomer, bounds.name);
  if (ofTenant) drop(newcomer, ofTenant);
  const isByPriority = overflow === 'drop-lowest';
  const candidates = () =>
    backlog.index(`by priority: ${isByPriority}`, () =>
      byRank<Task<Key>>((task) => (isByPriority ? -task.priority : 0)),
    ).entries;
  // Started with the first task: the order in which the tasks of different keys came cannot be told later.
  if (overflow !== 'reject') candidates();

  function pick(): [victim?: Task<Key> | undefined, error?: unknown] {
    if (typeof overflow !== 'function') {
      // Pushing others out would not help a task that is over the bound by itself.
      const isTooLarge = Object.entries(maxQueuedCost).some(
        ([unit, bound]) => amountIn(newcomer.spec.cost, unit) > bound + slack(bound),
      );
      if (overflow === 'reject' || isTooLarge) return [];
      return [(isByPriority ? candidates().lastOfTop : candidates().first)?.task];
    }
    const others = candidates()
      .toArray()
      .map(({ task }) => task);
    const tasks = new Map([...new Set([newcomer, ...others])].map((task) => [task.info(), task]));
    const [incoming, ...waiting] = tasks.keys();
    try {
      const answer = overflow(incoming, waiting);
      if (isThenable(answer))
        return [newcomer, new QueueFullError('The queue is full: overflow must answer at once, not with a promise')];
      const { drop: chosen, error } = answer ?? {};
      const victim = tasks.get(chosen ?? incoming);
      return [victim, victim ? error : new TypeError('overflow must drop one of the tasks that it is given')];
    } catch (error) {
      return [newcomer, error];
    }
  }

  while (newcomer.isWaiting && excess(backlog, stats.size, bounds) > 0) {
    const isOverCount = stats.size > maxQueued;
    const [victim = newcomer, error] = pick();
    const bound = isOverCount ? `maxQueued is ${maxQueued}` : 'maxQueuedCost is reached';
    drop(victim, error ?? new QueueFullError(`The queue is full: ${bound} ${labelOf(victim, bounds.name)}`));
    // One in, one out: retries or a lowered bound may keep the count above it, and that is no reason to drop more.
    if (isOverCount && excess(backlog, stats.size, bounds) <= stats.size - maxQueued) return;
  }
}
