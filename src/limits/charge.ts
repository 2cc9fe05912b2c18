import type { Amounts, PolicyTask } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Budget, Transit } from './budget.js';

/** A charge to a policy in this process. A rate policy's is held until it can be dated. */
export class LocalCharge implements Charge {
  readonly next: Charge | undefined;
  readonly budget: Budget;
  private readonly task: PolicyTask;
  amount: number;
  era = 0;
  /** A slot's charge is `running` and then `released`. A rate's is held, in `Transit` or not yet, and then a date. */
  state: 'running' | 'released' | 'held' | Transit | number;

  constructor(budget: Budget, task: PolicyTask, now: number, next?: Charge, amount = budget.amountOf(task.cost)) {
    this.next = next;
    this.budget = budget;
    this.task = task;
    this.amount = amount;
    const isRate = !budget.policy.release;
    this.state = isRate ? 'held' : 'running';
    if (isRate) budget.hold(amount);
    else if (amount > 0) budget.policy.charge(amount, now, task);
  }

  get isOpen(): boolean {
    return typeof this.state !== 'number' && this.state !== 'released';
  }

  depart(at: number, maxTransit: number, now: number): void {
    if (!this.isHeld(now)) return;
    this.budget.wake();
    if (at + maxTransit > now) this.budget.dateBy(this, at + maxTransit, now);
    else this.budget.date(this, at + maxTransit, now);
  }

  land(now: number): void {
    this.depart(now, 0, now);
  }

  correct(cost: Amounts, now: number): void {
    const { budget } = this;
    const before = this.amount;
    const after = budget.amountOf(cost);
    if (after === before || this.state === 'released') return;
    const isHeld = this.isHeld(now);
    this.amount = after;
    budget.wake();
    if (isHeld) budget.held += after - before;
    else if (typeof this.state === 'number') {
      if (this.era !== budget.era) return;
      if (before > 0) budget.correct(after - before, this.state, now);
      else {
        // The policy has no charge to correct, so this is a new one.
        budget.hold(after);
        budget.date(this, now);
      }
    } else if (after > before) budget.policy.charge(after - before, now, this.task);
    else budget.policy.release?.(before - after, now, this.task);
  }

  release(now: number): void {
    if (this.state !== 'running') return;
    this.state = 'released';
    this.budget.wake();
    if (this.amount > 0) this.budget.policy.release?.(this.amount, now, this.task);
  }

  cancel(now: number): void {
    this.release(now);
    if (!this.isHeld(now)) return;
    this.budget.held -= this.amount;
    this.amount = 0;
    this.land(now);
  }

  private isHeld(now: number): boolean {
    // The budget is settled even if this charge has no deadline, since earlier charges must be dated first.
    this.budget.settle(now);
    return this.state === 'held' || typeof this.state === 'object';
  }
}

/** Charges each budget, onto the chain of `earlier`. If a policy throws, none stays charged. */
export function chargeAll(
  budgets: readonly Budget[],
  task: PolicyTask,
  at: number,
  earlier: Charge | undefined,
  fault: (error: unknown) => void,
): Charge | undefined {
  let chain = earlier;
  try {
    for (let index = 0; index < budgets.length; index++) chain = new LocalCharge(budgets[index], task, at, chain);
    return chain;
  } catch (error) {
    for (; chain; chain = chain.next) {
      try {
        chain.cancel(at);
      } catch (other) {
        fault(other);
      }
    }
    throw error;
  }
}
