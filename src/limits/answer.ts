// What a gate says of a task: go, wait or reject.
import type { Charge } from '../task/charge.js';
import type { LimitSnapshot } from '../task/events.js';
import type { SideLine } from '../task/side-line.js';
import type { Task } from '../task/task.js';
import type { Budget } from './budget.js';

export type Answer = Go | Wait | Reject;

export interface Go {
  is: 'go';
  /** What the shared limits have charged for it. */
  grant?: Charge | undefined;
}

export interface Wait {
  is: 'wait';
  /** The task alone, which steps out of line; all tasks of its key or its tenant; or the whole queue. */
  who: 'task' | 'key' | 'tenant' | 'queue';
  by: 'limit' | 'concurrency' | 'hold' | 'gap' | 'delay' | 'shared' | 'outage' | 'plan';
  /** `Infinity` if it takes a release. */
  ms: number;
  /** Whether a rate limit or a hold is in the way, and not only a slot or a gap. */
  throttles: boolean;
  /** When to ask again, if that is sooner. */
  askIn?: number | undefined;
  /** The given limit with the longest wait. */
  budget?: Budget | undefined;
  /** The learned limit with the longest wait. */
  lesson?: (() => LimitSnapshot) | undefined;
  /** Where a task that steps out of line is to wait. Without it, the task has a wake-up of its own. */
  lineFor?: (task: Task) => SideLine<Task>;
  /** The task must leave a reserve, so an urgent one may not have to wait. */
  leavesReserve?: boolean;
}

/** The task is not to be sent. */
export interface Reject {
  is: 'reject';
  error: unknown;
}

/** The gate has nothing against the task, so the next is asked. */
export const GO: Go = { is: 'go' };

export function waitFor(who: Wait['who'], by: Wait['by'], ms: number, throttles = true): Wait {
  return { is: 'wait', who, by, ms, throttles };
}

export function rejectWith(error: unknown): Reject {
  return { is: 'reject', error };
}
