import type { Key } from '../limits/scope.js';
import type { Caller, Task } from '../task/task.js';
import { Alarm, type Timer } from '../time/timer.js';

type Overdue = { caller: Caller<Key>; maxWait: number; dueAt: number };

/** Keeps each waiting caller to its `maxWait`. If its time ends this instant, its task still starts if its turn has come. */
export class MaxWait {
  readonly #timer: Timer;
  readonly #onExpiry: (caller: Caller<Key>, maxWait: number) => void;
  #overdue: Overdue[] = [];
  /** Overdue, but waiting for one answer from the shared limits. */
  readonly #asked: Overdue[] = [];

  constructor(timer: Timer, onExpiry: (caller: Caller<Key>, maxWait: number) => void) {
    this.#timer = timer;
    this.#onExpiry = onExpiry;
  }

  get hasOverdue(): boolean {
    return this.#overdue.length > 0;
  }

  /** False if the caller will not wait at all. */
  limit(caller: Caller<Key>, maxWait: number): boolean {
    const dueAt = caller.since + caller.spec.terms.delay + maxWait;
    const ring = (at: number): void => {
      // Timers count whole ms, so less than that is not late.
      if (maxWait === 0 || at - dueAt < 1) this.#overdue.push({ caller, maxWait, dueAt });
      else this.#expire(caller, maxWait);
    };
    if (dueAt === caller.since) ring(dueAt);
    else caller.extend().maxWait ??= this.#timer.set(new Alarm(ring), dueAt);
    return dueAt > caller.since;
  }

  /** Called when all that can start has started. */
  expireOverdue(mayYetStart: (task: Task<Key>, dueAt: number) => boolean): void {
    for (const overdue of this.#overdue.splice(0)) {
      const { caller, maxWait, dueAt } = overdue;
      if (caller.task.isWaiting && mayYetStart(caller.task, dueAt)) this.#asked.push(overdue);
      else this.#expire(caller, maxWait);
    }
  }

  storeAnswered(): void {
    this.#overdue = [...this.#asked.splice(0), ...this.#overdue];
  }

  #expire(caller: Caller<Key>, maxWait: number): void {
    if (caller.task.isWaiting && caller.task.failures === 0) this.#onExpiry(caller, maxWait);
  }
}
