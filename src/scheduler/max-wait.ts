import type { Key } from '../limits/scope.js';
import type { Task } from '../task/task.js';
import { Alarm, type Timer } from '../time/timer.js';

type Overdue = [task: Task<Key>, dueAt: number];

/** Keeps each waiting task to its `maxWait`. One whose time ends this instant still starts if its turn has come. */
export class MaxWait {
  readonly #timer: Timer;
  readonly #expire: (task: Task<Key>) => void;
  #overdue: Overdue[] = [];
  /** Overdue, but waiting for one answer from the shared limits. */
  #asked: Overdue[] = [];

  constructor(timer: Timer, expire: (task: Task<Key>) => void) {
    this.#timer = timer;
    this.#expire = (task) => task.isWaiting && task.failures === 0 && expire(task);
  }

  get hasOverdue(): boolean {
    return this.#overdue.length > 0;
  }

  /** False if the task will not wait at all. */
  limit(task: Task<Key>, maxWait: number): boolean {
    const dueAt = task.since + task.spec.terms.delay + maxWait;
    const ring = (at: number): void => {
      // Timers count whole ms, so less than that is not late.
      if (maxWait === 0 || at - dueAt < 1) this.#overdue.push([task, dueAt]);
      else this.#expire(task);
    };
    if (dueAt === task.since) ring(dueAt);
    else task.extend().maxWait = this.#timer.set(new Alarm(ring), dueAt);
    return dueAt > task.since;
  }

  /** Called when all that can start has started. */
  expireOverdue(mayYetStart: (...overdue: Overdue) => boolean): void {
    for (const overdue of this.#overdue.splice(0)) {
      if (overdue[0].isWaiting && mayYetStart(...overdue)) this.#asked.push(overdue);
      else this.#expire(overdue[0]);
    }
  }

  answered(): void {
    this.#overdue = [...this.#asked.splice(0), ...this.#overdue];
  }
}
