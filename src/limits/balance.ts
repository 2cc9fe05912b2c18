// Reads and sets what the limits in this process have left.
import type { BuiltInPolicy } from '../policies/built-in.js';
import type { Budget } from './budget.js';
import type { Scope } from './scope.js';

/** What a limit has left, and the ms until all of it is back. */
export interface Balance {
  remaining?: number | undefined;
  resetMs?: number | undefined;
}

/** Whether a reset of the scope is the budget's too. A policy that other keys or a whole queue use is not one key's. */
export function isOwn({ name }: Scope, budget: Budget): boolean {
  return name === undefined || budget.owner === name;
}

/** Of the rate limits in the unit, the one with the longest interval. */
export function longestIn({ budgets }: Scope, unit: string): Budget | undefined {
  const lengthOf = ({ builtIn }: Budget): number => (builtIn && builtIn.limit < Infinity ? builtIn.rule.interval : 0);
  return budgets
    .filter((each) => each.unit === unit && lengthOf(each) > 0)
    .sort((a, b) => lengthOf(b) - lengthOf(a))[0];
}

/** Makes a rate limit have this much left. Without an amount, it forgets all charges. */
export function setBalance(budget: Budget, amount: number | undefined, now: number): void {
  budget.closeAccounts(now);
  if (amount === undefined) budget.builtIn?.forget(now);
  else budget.builtIn?.setAvailable(amount, now);
  budget.changed();
}

/** A new policy takes over the history of its old one with the same identity, as it does in the stores. */
export function handOver({ budgets }: Scope, fresh: (BuiltInPolicy | undefined)[], now: number): void {
  const left = budgets.filter(({ builtIn }) => !fresh.includes(builtIn));
  for (const policy of fresh) {
    // A policy that has been used keeps its own history.
    const index =
      policy && !policy.holder ? left.findIndex(({ builtIn }) => builtIn?.identity === policy.identity) : -1;
    if (index >= 0) left.splice(index, 1)[0].handTo(policy as BuiltInPolicy, now);
  }
}
