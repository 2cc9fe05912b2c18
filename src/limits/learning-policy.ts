import type { Policy, PolicyTask } from '../policies/policy.js';
import type { LimitSnapshot } from '../task/events.js';

/** The policy that paceline/http gives each key. It stands for several limits, some of them for only some tasks. */
export interface LearningPolicy extends Policy {
  /** The time until which the task is to wait out of line, if its wait is longer than `leastWait`. */
  asideUntil?(task: PolicyTask, now: number, leastWait: number): number;
  /** The limits that it has learned. */
  lessons?(): LimitSnapshot[];
  /** Forgets them. */
  forget?(now: number): void;
  /** The one that last made a task wait. */
  binding?(): LimitSnapshot | undefined;
}
