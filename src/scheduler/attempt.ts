import type { Budget } from '../policies/budget.js';
import { type Charge, LocalCharge } from '../policies/charge.js';
import { type Cost, namedAmounts } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Alarm } from '../time/agenda.js';
import { now } from '../time/clock.js';
import { checkUnits } from './affordability.js';
import { advanceCharges } from './charging.js';
import type { Task, TaskContext } from './task.js';

/** One run of a task's function. It outlives its task if the function goes on after a timeout or an abort. */
export class Attempt {
  readonly task: Task;
  readonly number: number;
  readonly charges: Charge | undefined;
  readonly waited: number;
  startedAt: number;
  cost: Amounts;
  holdsSlot = true;
  /** Ends the timeout, and after that the grace. */
  alarm: Alarm | undefined = undefined;
  /** A controller is costly, so it is made when the signal is first read. Until then, an abort is only noted. */
  private abortion: AbortController | { reason: unknown } | undefined = undefined;

  constructor(task: Task, charges: Charge | undefined, startedAt: number) {
    this.task = task;
    this.number = task.failures + 1;
    this.charges = charges;
    this.waited = startedAt - task.since;
    this.startedAt = startedAt;
    this.cost = task.spec.cost;
  }

  /** Whether its outcome is still the task's. */
  get isCurrent(): boolean {
    return this.task.state === this;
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

  setCost(actual: Cost): void {
    const { owner, key } = this.task.lane;
    const named = namedAmounts(actual, 'cost');
    const at = now();
    // After the attempt's end, as when a streamed reply reports its usage, the key may have been forgotten.
    const lane = this.holdsSlot ? this.task.lane : owner.lanes.open(key, at);
    try {
      checkUnits(lane, named);
      const before = this.cost;
      this.cost = { ...before, ...named };
      advanceCharges(this, 'correct');
      if (!this.holdsSlot && this.charges) this.chargeNewcomers(lane.local, before, at);
    } finally {
      owner.lanes.rest(lane);
      owner.pump();
    }
  }

  /** Puts an increase on the rate limits that were made after the attempt was charged. */
  private chargeNewcomers(budgets: readonly Budget[], before: Amounts, at: number): void {
    const charged = new Set<Budget>();
    for (let charge = this.charges; charge; charge = charge.next) charged.add((charge as LocalCharge).budget);
    for (const budget of budgets) {
      const increase = budget.amountOf(this.cost) - budget.amountOf(before);
      if (increase > 0 && !charged.has(budget) && !budget.policy.release)
        new LocalCharge(budget, this.task.spec, at, increase).land(at);
    }
  }
}

/** The user's view of an attempt. */
export class Context implements TaskContext {
  readonly #attempt: Attempt;
  readonly attempt: number;
  readonly waited: number;

  constructor(attempt: Attempt) {
    this.#attempt = attempt;
    this.attempt = attempt.number;
    this.waited = attempt.waited;
  }

  static attemptOf(context: TaskContext): Attempt {
    return (context as Context).#attempt;
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  get setCost(): (actual: Cost) => void {
    return (actual) => this.#attempt.setCost(actual);
  }
}
