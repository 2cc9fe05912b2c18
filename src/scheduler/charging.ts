import { type Charge, LocalCharge } from '../policies/charge.js';
import type { Outcome } from '../policies/policy.js';
import { now } from '../time/clock.js';
import type { Attempt } from './attempt.js';
import type { Gate } from './gate.js';
import type { Task } from './task.js';

/**
 * The process may be paused between the clock reading and a function's first line, so a charge is dated when the function
 * returns control. One that keeps control for this many ms is doing its own work, and is dated at the call.
 */
const LONGEST_PAUSE = 25;

/** Charges all of the task's local limits, onto the chain of its `grant`. If a policy throws, none stays charged. */
export function chargeAll(task: Task, at: number, grant: Charge | undefined): Charge | undefined {
  const { owner, local } = task.lane;
  const ofQueue = owner.gate.local;
  const count = owner.settings.enabled ? ofQueue.length + local.length : 0;
  let chain = grant;
  try {
    for (let index = 0; index < count; index++) {
      const charge = new LocalCharge(
        index < ofQueue.length ? ofQueue[index] : local[index - ofQueue.length],
        task.spec,
        at,
      );
      charge.next = chain;
      chain = charge;
    }
    return chain;
  } catch (error) {
    for (let charge = chain; charge; charge = charge.next) {
      try {
        charge.cancel(at);
      } catch (fault) {
        owner.faultSoon(fault);
      }
    }
    throw error;
  }
}

/** Takes each of the attempt's charges one step on. A policy that throws does not keep the others from it. */
export function advanceCharges(attempt: Attempt, step: 'depart' | 'land' | 'correct' | 'release'): void {
  let at: number | undefined;
  for (let charge = attempt.charges; charge; charge = charge.next) {
    if (!charge.isOpen && step !== 'correct') continue;
    at ??= now();
    try {
      if (step === 'correct') charge.correct(attempt.cost, at);
      else if (step !== 'depart') charge[step](at);
      else charge.depart(at - attempt.startedAt < LONGEST_PAUSE ? at : attempt.startedAt, transitOf(attempt.task), at);
    } catch (error) {
      attempt.task.lane.owner.faultSoon(error);
    }
  }
}

/** A `take` has no finish to bound its transit by, so an endless one would hold its charge for good. */
function transitOf({ lane, spec }: Task): number {
  const { maxTransit } = lane.owner.settings;
  return maxTransit === Infinity && spec.kind === 'take' ? 0 : maxTransit;
}

/** Tells the gate's policies that learn how an attempt ended. */
export function reportOutcome({ budgets, owner }: Gate, { cost, startedAt }: Attempt, result: Outcome['result']): void {
  for (const budget of budgets) {
    const { policy, limiting } = budget;
    if (!policy.observe) continue;
    budget.limiting = false;
    // An update from there pumps, and the attempt's end is only half recorded.
    owner.freeze();
    try {
      policy.observe({ result, amount: budget.amountOf(cost), startedAt, limiting }, now());
    } catch (error) {
      owner.faultSoon(error);
    }
    owner.thaw();
  }
}
