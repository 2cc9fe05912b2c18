import { slack } from '../policies/cost.js';
import type { Spec } from '../task/spec.js';
import type { Task } from '../task/task.js';
import { until } from '../time/clock.js';
import { type Wait, waitFor } from './answer.js';
import type { Budget } from './budget.js';
import type { FairOrder } from './fair-order.js';
import type { Key, Scope } from './scope.js';

// What a task would wait for. Nothing here charges, or arranges to be woken.

export function holdWait(scope: Scope, now: number): Wait | undefined {
  if (scope.holdEndsAt === 0) return undefined;
  if (until(scope.holdEndsAt, now + scope.heldFor) > 0) {
    // The hold is from a fake clock that has been removed. The limits hear of that now, so their waits run beside the
    // hold.
    scope.holdEndsAt = now + scope.heldFor;
    for (const budget of scope.localBudgets) budget.settle(now);
  }
  const ms = until(scope.holdEndsAt, now);
  if (ms > 0) return waitFor(scope.who, 'hold', ms);
  scope.holdEndsAt = 0;
  return undefined;
}

/** A task's own pause, for which those behind it in its key wait too: the backoff of a retry in order, or a gap. */
export function pauseWait(task: Task<Key>, now: number): Wait | undefined {
  if (task.extras === undefined && task.spec.terms.gap === 0) return undefined;
  const ms = task.keepsPlace ? until(task.dueAt ?? now, now) : 0;
  return ms > 0 ? waitFor('key', 'delay', ms, false) : gapWait(task, now);
}

/** For a task that must leave this share of the queue's `concurrency` unused. */
export function slotWait(running: number, slots: number, share: number): Wait | undefined {
  const fits = share === 0 || running === 0 || running + 1 <= (1 - share) * slots + slack(slots);
  return fits ? undefined : { ...waitFor('queue', 'concurrency', Infinity, false), leavesReserve: true };
}

/** The ms for which the scope's rate limits keep the task, and which no refund or other outcome of a call can shorten. */
export function certainWait(scope: Scope, spec: Spec, share: number, now: number): number {
  // Of a policy that others use too, it is not known what runs.
  const own = scope.localBudgets.filter(({ builtIn, policy, users }) => builtIn && !policy.release && users === 1);
  const waits = (scope.stats.running > 0 ? [] : own).map((budget) => {
    const room = budget.roomFor(budget.amountOf(spec.cost), share);
    return room > 0 ? budget.waitFor(room, now, spec) : 0;
  });
  return Math.max(0, ...waits.filter(Number.isFinite));
}

function gapWait(task: Task<Key>, now: number): Wait | undefined {
  const { ofKey, spec } = task;
  if (spec.terms.gap === 0) return undefined;
  // A later time is from a fake clock that has been removed.
  task.since = Math.min(task.since, now);
  ofKey.lastFinish = Math.min(ofKey.lastFinish ?? -Infinity, now);
  const ms = until((ofKey.stats.running > 0 ? Infinity : Math.max(task.since, ofKey.lastFinish)) + spec.terms.gap, now);
  return ms > 0 ? waitFor('key', 'gap', ms, false) : undefined;
}

/** The longest wait on the scope's limits, or an open-ended one if they have room but it is another's turn. */
export function limitWait(
  scope: Scope,
  { spec }: Task<Key>,
  share: number,
  order: FairOrder,
  now: number,
): Wait | undefined {
  let ms = 0;
  let longest: Budget | undefined;
  let contested: Budget | undefined;
  let throttles = false;
  for (let index = 0; index < scope.localBudgets.length; index++) {
    const budget = scope.localBudgets[index];
    const amount = budget.amountOf(spec.cost);
    if (amount === 0) continue;
    const wait = budget.waitFor(budget.roomFor(amount, share), now, spec);
    const key = scope.who === 'queue' ? undefined : (scope as Key);
    if (wait === 0 && (budget.users === 1 || !order.isBehind(budget, key, spec.priority, share > 0))) continue;
    budget.limiting = true;
    throttles ||= !budget.policy.release || (wait > 0 && wait < Infinity);
    if (wait === 0) contested ??= budget;
    else if (wait > ms) {
      ms = wait;
      longest = budget;
    }
  }
  const budget = longest ?? contested;
  return (
    budget && {
      is: 'wait',
      who: scope.who,
      by: 'limit',
      ms: ms || Infinity,
      askIn: budget.builtIn?.askAgainIn,
      budget,
      throttles,
      leavesReserve: share > 0,
    }
  );
}
