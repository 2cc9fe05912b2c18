import { show } from '../checks.js';
import { CostError } from '../errors.js';
import type { Amounts } from '../policies/policy.js';
import type { Budget } from './budget.js';

/** The error for a cost that one of the limits can never fit. */
export function misfitOf(budgets: readonly Budget[], cost: Amounts): CostError | undefined {
  for (let index = 0; index < budgets.length; index++) {
    if (!budgets[index].canEverFit(cost)) return tooCostly(budgets[index], cost);
  }
  return undefined;
}

function tooCostly(budget: Budget, cost: Amounts): CostError {
  const amount = `${budget.amountOf(cost)} ${budget.unit}`;
  return new CostError(`A cost of ${amount} can never fit a limit that holds at most ${budget.capacity}`);
}

const unitsOf = (budgets: readonly Budget[]): string[] => [...new Set(['calls', ...budgets.map(({ unit }) => unit)])];

/** Once a limit names a unit, a cost in a unit that none counts is a likely typo, and would go unlimited. */
export function refuseUnknownUnit(budgets: readonly Budget[], unit: string): void {
  const known = unitsOf(budgets);
  if (known.length > 1 && !known.includes(unit))
    throw new CostError(`Unknown cost unit ${show(unit)}; the limits count ${known.map(show).join(', ')}`);
}

/** Says what to change, if the cost in this unit was meant for a limit and none of these counts it. */
export function whyUncounted(budgets: readonly Budget[], cost: Amounts, unit: string): string | undefined {
  // A policy of the user's may read any part of the cost.
  const mayCount = ({ builtIn, policy, unit: counted }: Budget): boolean =>
    !builtIn || (counted === unit && !policy.perTask);
  if (!cost[unit] || budgets.length === 0 || budgets.some(mayCount)) return undefined;
  if (unit !== 'calls') return `No limit counts the cost in ${show(unit)}. Add unit: ${show(unit)} to the limit for it`;
  const [, meant] = unitsOf(budgets);
  const isPlainNumber = cost.calls !== 1 && Object.keys(cost).length === 1;
  return meant && isPlainNumber
    ? `A plain cost is in calls, which no limit counts. Use cost: { ${meant}: ${cost.calls} }`
    : undefined;
}

/** Throws on a cost that would go unlimited, where these are all the limits that there can be. */
export function checkCost(budgets: readonly Budget[], cost: Amounts): void {
  for (const unit in cost) {
    refuseUnknownUnit(budgets, unit);
    const why = whyUncounted(budgets, cost, unit);
    if (why) throw new CostError(why);
  }
}
