import { invalid, isObject, isThenable, notNegative } from '../checks.js';
import type { Amounts } from './policy.js';

/** A number of calls, or amounts by unit such as `{ tokens: 1200 }`. Unnamed, `calls` is 1 and other units are 0. */
export type Cost = number | Readonly<Record<string, number | undefined>>;

export const ONE_CALL: Amounts = { calls: 1 };

/** The numbers that a cost has from its class's getters or its prototypes, which `Object.entries` leaves out. */
function inheritedAmounts(cost: Record<string, unknown>): [string, unknown][] {
  const units: string[] = [];
  for (let parent = Object.getPrototypeOf(cost); parent && Object.getPrototypeOf(parent); ) {
    units.push(...Object.getOwnPropertyNames(parent));
    parent = Object.getPrototypeOf(parent);
  }
  return units.filter((unit) => typeof cost[unit] === 'number').map((unit) => [unit, cost[unit]]);
}

/** Checks a cost, and returns the units that it names. */
export function namedAmounts(cost: unknown, name: string, check = notNegative): Amounts {
  if (['number', 'string', 'bigint'].includes(typeof cost)) return { calls: check(cost, name) };
  // A Map or a promise has no entries, and would pass as the default cost.
  if (!isObject(cost) || Symbol.iterator in cost || isThenable(cost)) {
    throw invalid(name, 'a number, or an object of numbers by unit', cost);
  }
  const named = [...inheritedAmounts(cost), ...Object.entries(cost)].filter(([, amount]) => amount != null);
  return Object.fromEntries(named.map(([unit, amount]) => [unit, check(amount, `${name}.${unit}`)]));
}

/** Checks a task's cost, and fills in `calls`. */
export function taskCost(cost: unknown, name: string): Amounts {
  return { calls: 1, ...namedAmounts(cost, name) };
}

export function amountIn(cost: Amounts, unit: string): number {
  if (unit === 'calls') return cost.calls;
  return Object.hasOwn(cost, unit) ? cost[unit] : 0;
}

/** How far a sum of fractions may drift past `limit` and still count as within it: ten times 0.1 must fit 1. */
export function slack(limit: number): number {
  return Math.min(limit * 1e-9, 1e-6);
}
