import type { Cost } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Counts } from '../task/counts.js';
import type { Run, Task } from '../task/task.js';
import type { Alarm } from '../time/timer.js';

/** What attempts tell their queue. */
export interface AttemptListener<Key extends Counts> {
  /** The function resolved, or a permit was released. */
  returned(attempt: Attempt<Key>, result: unknown): void;
  /** The function threw, or has timed out and goes on. */
  failed(attempt: Attempt<Key>, error: unknown, hasEnded: boolean): void;
  corrected(attempt: Attempt<Key>, cost: Cost): void;
  /** An attempt of the key gave up its slot. */
  freed(key: Key): void;
  fault(error: unknown): void;
}

/** One run of a task's function. It outlives its task if the function goes on after a timeout or an abort. */
export class Attempt<Key extends Counts = Counts> implements Run {
  readonly task: Task<Key>;
  readonly listener: AttemptListener<Key>;
  readonly number: number;
  readonly charges: Charge | undefined;
  readonly waited: number;
  startedAt: number;
  cost: Amounts;
  holdsSlot = true;
  /** Ends the timeout, and after that the grace. */
  alarm: Alarm | undefined = undefined;
  /** A controller is costly, so it is made when the signal is first read. Until then, an abort is only noted. */
  abortion: AbortController | { reason: unknown } | undefined = undefined;

  constructor(task: Task<Key>, listener: AttemptListener<Key>, charges: Charge | undefined, startedAt: number) {
    this.task = task;
    this.listener = listener;
    this.number = task.failures + 1;
    this.charges = charges;
    this.waited = startedAt - task.since;
    this.startedAt = startedAt;
    this.cost = task.spec.cost;
  }

  /** Whether its outcome is still the task's. */
  get isCurrent(): boolean {
    return this.task.attempt === this;
  }

  get signal(): AbortSignal {
    const noted = this.abortion;
    if (noted && 'signal' in noted) return noted.signal;
    const controller = new AbortController();
    if (noted) controller.abort(noted.reason);
    this.abortion = controller;
    return controller.signal;
  }

  abort(reason: unknown): void {
    this.abortion ??= { reason };
    if ('signal' in this.abortion) this.abortion.abort(reason);
  }
}
