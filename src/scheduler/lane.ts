import type { Linked } from '../collections/list.js';
import { Gate } from './gate.js';
import type { Scheduler } from './scheduler.js';
import type { Seat } from './seats.js';
import type { Task } from './task.js';

/** Counts of tasks, for a queue or for one key. */
export interface QueueStats {
  /** Waiting now, the delayed too. */
  size: number;
  /** Holding a slot now. */
  running: number;
  succeeded: number;
  /** Rejected after running. */
  failed: number;
  /** Attempts that failed and were to be tried again. */
  retried: number;
  /** Rejected without running. */
  dropped: number;
}

export function noStats(): QueueStats {
  return { size: 0, running: 0, succeeded: 0, failed: 0, retried: 0, dropped: 0 };
}

/** All that a queue knows of one key. The tasks without a key share a lane too. */
export class Lane extends Gate implements Linked<Lane> {
  /** Links in a seat while it waits for a budget, or in the list of spent lanes once it is idle. */
  previous: Lane | undefined = undefined;
  next: Lane | undefined = undefined;
  readonly key: string | undefined;
  readonly stats = noStats();
  /** How many of its waiting tasks are in the store. The others are in `delayed`. */
  ready = 0;
  delayed: Set<Task> | undefined = undefined;
  /** Why the store passes over it: a rate limit or hold (`throttle`), or a slot or gap (`other`). */
  blocked: 'throttle' | 'other' | undefined = undefined;
  seat: Seat | undefined = undefined;
  /** The task for which it took the seat, and the priority that it had. */
  seatedFor: Task | undefined = undefined;
  seatRank = 0;
  /** Drawn when it took a seat, and kept if it changes seats. Lower is older. */
  ticket = Infinity;
  /** When its last attempt ended. Undefined until a task with a `gap` needs to know. */
  lastFinish: number | undefined = undefined;
  /** Whether its policies have been let go of. */
  spent = false;

  constructor(owner: Scheduler, key: string | undefined) {
    super(owner);
    this.key = key;
  }
}
