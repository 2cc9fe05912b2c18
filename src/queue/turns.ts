import { isCurrent } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { estimate } from '../limits/estimate.js';
import type { Cost } from '../policies/cost.js';
import type { QueueTask, Scheduler } from '../scheduler/scheduler.js';
import type { TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import { dispose } from './dispose.js';
import { readSpec } from './options.js';
import type { Permit } from './types.js';

/** The function of a `take`. */
export function timeWaited(context: TaskContext): number {
  return context.waited;
}

/** The function of an `acquire`. */
export function permitFor(context: TaskContext): Permit {
  const attempt = attemptOf(context);
  const release = (actualCost?: Cost): void => {
    if (!isCurrent(attempt)) return;
    try {
      if (actualCost != null) context.setCost(actualCost);
    } finally {
      attempt.listener.returned(attempt, undefined);
    }
  };
  return { waited: context.waited, release, [dispose]: () => release() };
}

/** Puts a question about a turn that never enters the backlog. */
function probe<Result>(
  scheduler: Scheduler,
  method: string,
  options: unknown,
  ask: (task: QueueTask) => Result,
): Result {
  if (scheduler.limits.remote && scheduler.settings.enabled) {
    throw new TypeError(
      `${method}() needs an answer at once, which shared limits cannot give: use take({ maxWait: 0 })`,
    );
  }
  const task = scheduler.create(timeWaited, readSpec(options, 'take'));
  try {
    return ask(task);
  } finally {
    scheduler.limits.rest(task);
  }
}

export function tryTake(scheduler: Scheduler, options: unknown): boolean {
  // Catches up with a timer that is late, so that the answer is about the present.
  if (!scheduler.timer.isEmpty && scheduler.timer.isBehind(now())) scheduler.loop.run();
  return probe(scheduler, 'tryTake', options, (task) => {
    if (scheduler.dismissalOf(task, true)) return false;
    const { settings, backlog } = scheduler;
    // An urgent turn must get at the reserve, though others wait for the rest of the limit.
    const isUrgent = settings.reserve !== undefined && settings.shareToLeave(task.spec) === 0;
    return scheduler.startAtOnce(task, isUrgent && backlog.ahead(task).length === 0);
  });
}

export function estimateWait(scheduler: Scheduler, options: unknown): number {
  const { limits, backlog, settings } = scheduler;
  return probe(scheduler, 'estimate', options, (task) =>
    limits.misfit(task.ofKey, task.spec.cost, task.ofTenant)
      ? Infinity
      : estimate(task, backlog.ahead(task), limits.queue, settings),
  );
}
