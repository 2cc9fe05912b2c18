import type { Policy, PolicyTask } from '../policies/policy.js';
import type { LimitSnapshot } from '../task/events.js';

/** What is known of the work that waits. */
export interface Work {
  count: number;
  total(unit: string): number;
  /** The mean of recent runs, if there have been any. */
  runTime: number | undefined;
  maxTransit: number;
}

/** The policy that paceline/http gives each key. It stands for several limits, some of them for only some tasks. */
export interface LearningPolicy extends Policy {
  /** The time until which the task is to wait out of line, if its wait is longer than `leastWait`. */
  asideUntil?(task: PolicyTask, now: number, leastWait: number): number;
  /** The limits that it has learned. */
  lessons?(): LimitSnapshot[];
  /** About how many ms they take to let the work through, or NaN. */
  timeFor?(work: Work, now: number): number;
  /** Forgets them. */
  forget?(now: number): void;
  /** With `shared`: holds in the store on only some tasks, each under a name. */
  readonly namedHolds?: {
    /** Those to look up before the task starts. */
    unknownFor(task: PolicyTask): string[];
    found(name: string, ms: number): void;
    /** Those that a reset lifts. */
    names(): string[];
  };
  /** The one that last made a task wait. */
  binding?(): LimitSnapshot | undefined;
}
