import { show } from '../checks.js';
import { CostError } from '../errors.js';
import { ONE_CALL } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Gate } from './gate.js';
import type { Lane } from './lane.js';

/** The error for a cost that one of the gate's limits can never fit. */
export function tooCostly(gate: Gate, cost: Amounts): CostError | undefined {
  for (let index = 0; index < gate.budgets.length; index++) {
    const budget = gate.budgets[index];
    if (budget.canEverFit(cost)) continue;
    const amount = `${budget.amountOf(cost)} ${budget.unit}`;
    return new CostError(`A cost of ${amount} can never fit a limit that holds at most ${budget.capacity}`);
  }
  return undefined;
}

/** Throws on a unit that no limit counts, if the limits name others: the task would go uncharged because of a typo. */
export function checkUnits(lane: Lane, cost: Amounts): void {
  if (cost === ONE_CALL) return;
  const { gate, settings } = lane.owner;
  for (const unit in cost) {
    const counts = (budget: { unit: string }): boolean => budget.unit === unit;
    if (unit === 'calls' || gate.budgets.some(counts) || lane.budgets.some(counts)) continue;
    const bounded = Object.keys(settings.maxQueuedCost ?? {});
    const known = new Set(['calls', ...[...gate.budgets, ...lane.budgets].map((budget) => budget.unit)]);
    if (known.size === 1 || bounded.includes(unit)) continue;
    throw new CostError(`Unknown cost unit ${show(unit)}; the limits count ${[...known].map(show).join(', ')}`);
  }
}
