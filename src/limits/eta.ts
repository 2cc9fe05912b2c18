import { until } from '../time/clock.js';
import type { Budget } from './budget.js';
import type { Work } from './key-gates.js';
import type { Scope } from './scope.js';

/** The ms until the last of `count` waiting tasks starts under a cap. NaN without a run time. */
export function timeUnderCap(count: number, free: number, cap: number, runTime = Number.NaN): number {
  // The tasks that run now are half done, on average.
  return count <= free ? 0 : (Math.ceil((count - free) / cap) - 0.5) * runTime;
}

function timeUnder({ builtIn: policy, unit, held, capacity }: Budget, work: Work, now: number): number {
  // A user's policy is taken to let all pass, for as long as it does.
  if (!policy) return 0;
  const total = 'perTask' in policy && policy.perTask ? work.count : work.total(unit);
  const { kind } = policy;
  // A window or a cap takes whole tasks, and what is too little for one more goes unused.
  const each = total / work.count;
  const takesWholeTasks = each > 0 && kind !== 'tokenBucket' && kind !== 'spacing' && policy.limit >= 1;
  const usable = (amount: number): number => (takesWholeTasks ? each * Math.floor(amount / each + 1e-9) : amount);
  const [limit, left] = [usable(policy.limit) || policy.limit, usable(policy.remaining())];
  if (total <= left) return 0;
  if (kind === 'concurrency') return timeUnderCap(total, left, limit, work.runTime);
  const { interval } = policy.rule;
  const transit = Math.min(work.maxTransit, work.runTime ?? 0);
  const period = interval + transit;
  const untilFits = (amount: number): number => Math.min(policy.waitFor(amount + held, now), period);
  if (kind === 'spacing')
    return untilFits(1) + (total - total / work.count) * (interval / limit) + transit * (work.count - 1);
  if (kind === 'tokenBucket') return ((total - left) * interval) / limit;
  if (kind === 'weightedWindow')
    return Math.max(untilFits(1), (left / limit) * period) + ((total - left) * period) / limit;
  const wholeWindows = Math.ceil((total - left) / limit) - 1;
  const inLast = total - wholeWindows * limit;
  return wholeWindows * period + untilFits(kind !== 'slidingWindow' ? Math.min(inLast, capacity - held) : inLast);
}

/** The ms until the last task passes the scope, at constant cost. NaN where that cannot be known. */
export function timeToPass(scope: Scope, work: Work, now: number): number {
  const { by, budget, lesson } = scope.wait ?? {};
  // A user's policy says nothing of later waits, and neither does a learner that starts gently or probes.
  if ((by === 'limit' && !budget?.builtIn && !lesson) || scope.health?.isDown) return Number.NaN;
  // Nothing tells how much of the waiting work must leave the reserve.
  if (scope.wait?.leavesReserve) return Number.NaN;
  const held = Math.max(until(scope.holdEndsAt, now), scope.lessons?.heldFor(now) ?? 0);
  // What is learned has the server's waits in it already.
  const learned = scope.lessons?.timeFor(work, now) ?? 0;
  return Math.max(held, learned, ...scope.budgets.map((each) => timeUnder(each, work, now) + held));
}
