import { invalid, isObject, isThenable, notNegative, warnOnce } from '../checks.js';
import type { Amounts } from './policy.js';

/** A number of calls, or amounts by unit such as `{ tokens: 1200 }`. Unnamed, `calls` is 1 and other units are 0. */
export type Cost = number | Readonly<Record<string, number | undefined>>;

export const ONE_CALL: Amounts = { calls: 1 };

/** Whether a class's getters or a prototype may hold amounts. They cannot be told from its other members. */
function inheritsAmounts(object: object): boolean {
  const parent = Object.getPrototypeOf(object);
  if (parent === null || Object.getPrototypeOf(parent) === null) return false;
  const members = Object.values(Object.getOwnPropertyDescriptors(parent));
  return members.some(({ get, value }) => get || typeof value === 'number') || inheritsAmounts(parent);
}

/** Checks a cost, and returns the units that it names. */
export function namedAmounts(cost: unknown, name: string, check = notNegative): Amounts {
  if (['number', 'string', 'bigint'].includes(typeof cost)) return { calls: check(cost, name) };
  // A Map or a promise has no entries, and would pass as the default cost.
  if (!isObject(cost) || Symbol.iterator in cost || isThenable(cost)) {
    throw invalid(name, 'a number, or an object of numbers by unit', cost);
  }
  const named = Object.entries(cost).filter(([, amount]) => amount != null);
  if (named.length === 0 && inheritsAmounts(cost)) {
    warnOnce("what a cost inherits, such as a class's getters, is ignored. Give a plain object.");
  }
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
