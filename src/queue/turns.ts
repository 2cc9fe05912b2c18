import type { Cost } from '../policies/cost.js';
import { Context } from '../scheduler/attempt.js';
import { estimate } from '../scheduler/estimate.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import type { Task, TaskContext } from '../scheduler/task.js';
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
  const attempt = Context.attemptOf(context);
  const release = (actualCost?: Cost): void => {
    if (!attempt.isCurrent) return;
    try {
      if (actualCost !== undefined) attempt.setCost(actualCost);
    } finally {
      attempt.task.lane.owner.runner.returned(attempt, undefined);
    }
  };
  return { waited: context.waited, release, [dispose]: () => release() };
}

/** Puts a question about a turn that never enters the backlog. */
function probe<Answer>(scheduler: Scheduler, method: string, options: unknown, ask: (task: Task) => Answer): Answer {
  if (scheduler.remote && scheduler.settings.enabled) {
    throw new TypeError(
      `${method}() needs an answer at once, which shared limits cannot give: use take({ maxWait: 0 })`,
    );
  }
  const task = scheduler.admission.create(timeWaited, readSpec(options, 'take'));
  try {
    return ask(task);
  } finally {
    scheduler.lanes.rest(task.lane);
  }
}

export function tryTake(scheduler: Scheduler, options: unknown): boolean {
  // Catches up with a timer that is late, so that the answer is about the present.
  if (!scheduler.agenda.isEmpty && scheduler.agenda.isDue(now())) scheduler.pump();
  return probe(scheduler, 'tryTake', options, (task) => !scheduler.doomOf(task) && scheduler.startAtOnce(task));
}

export function estimateWait(scheduler: Scheduler, options: unknown): number {
  return probe(scheduler, 'estimate', options, estimate);
}
