import { show } from '../checks.js';
import { CostError } from '../errors.js';
import type { Amounts, Policy } from '../policies/policy.js';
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

/** Once a limit names a unit, a cost in a unit that none counts is a likely typo, and would go unlimited. */
export function checkUnits(budgets: readonly Budget[], cost: Amounts): void {
  for (const unit in cost) {
    if (unit === 'calls' || budgets.some((budget) => budget.unit === unit)) continue;
    const known = [...new Set(['calls', ...budgets.map((budget) => budget.unit)])];
    if (known.length > 1)
      throw new CostError(`Unknown cost unit ${show(unit)}; the limits count ${known.map(show).join(', ')}`);
  }
}

/** Whether one name is the other with a letter or two mistyped. */
function looksLike(a: string, b: string): boolean {
  const strays = (text: string, other: string): number =>
    [...text.toLowerCase()].filter((letter) => !other.toLowerCase().includes(letter)).length;
  return Math.abs(a.length - b.length) < 2 && strays(a, b) < 2 && strays(b, a) < 2;
}

/** For each `perKey` function, the first queue that was given it, and whether another was too. */
const perKeyUsers = /* @__PURE__ */ new WeakMap<object, { first: symbol; isShared: boolean }>();

/**
 * Finds the set-ups in which tasks would go unlimited unnoticed. A typo in a unit is refused. The others have always
 * been accepted, so they get one warning, a moment later, unless a task pushed meanwhile shows that all is well.
 */
export class SetUpCheck {
  /** The units that some limit has counted, and `true` once a task has had a key. */
  readonly #seen = new Set<string | true>();
  #keyless = 0;
  #isQuiet = false;
  readonly #id = Symbol();
  #perKey = { isShared: false };

  given(perKey: object): void {
    const users = perKeyUsers.get(perKey) ?? { first: this.#id, isShared: false };
    users.isShared ||= users.first !== this.#id;
    perKeyUsers.set(perKey, users);
    this.#perKey = users;
  }

  /** `bounds` is `maxQueuedCost`. `learned` is the policy of paceline/http, which is among `all`.
   * With `mayDiffer`, other keys may have limits in units that this one lacks. */
  checkCost(
    all: readonly Budget[],
    cost: Amounts,
    bounds: Amounts,
    learned: Policy | undefined,
    mayDiffer: boolean,
  ): void {
    const budgets = all.filter(({ policy }) => policy !== learned);
    const known = new Set(['calls', ...budgets.map(({ unit }) => unit)]);
    // A policy of the user's may read any part of the cost.
    const isPlain = budgets.length > 0 && budgets.every(({ builtIn }) => builtIn);
    for (const { unit, policy } of budgets) if (!policy.perTask) this.#seen.add(unit);
    const units = Object.keys(cost);
    for (const unit of units) {
      if (Object.hasOwn(bounds, unit)) continue;
      const isOfOtherKeys = (): boolean =>
        mayDiffer && (this.#seen.has(unit) || ![...known].some((name) => looksLike(name, unit)));
      if (!known.has(unit) && !isOfOtherKeys()) checkUnits(budgets, { [unit]: 0 });
      if (!isPlain || this.#seen.has(unit) || !cost[unit]) continue;
      // A server may report a quota in any unit.
      if (unit !== 'calls' && !learned) {
        this.#warn(unit, `no limit counts the cost in ${show(unit)}. Add unit: ${show(unit)} to the limit for it`);
      } else if (unit === 'calls' && known.size > 1 && units.length === 1 && cost.calls !== 1) {
        this.#warn(
          unit,
          `a plain cost is in calls, which no limit counts. Use cost: { ${[...known][1]}: ${cost.calls} }`,
        );
      }
    }
  }

  /** For each task of a queue with `perKey`. Beside limits on the whole queue, some without a key are usual.
   * Settings that several queues have may be meant for the others. */
  checkKey(key: string | undefined, hasLimits: boolean): void {
    if (key !== undefined) this.#seen.add(true);
    else if (++this.#keyless === (hasLimits ? 20 : 3) && !this.#perKey.isShared) {
      this.#warn(true, 'no task has had a key, so perKey limits nothing. Give tasks a key, or use limits');
    }
  }

  #warn(unless: string | true, message: string): void {
    if (this.#isQuiet) return;
    this.#isQuiet = true;
    void Promise.resolve().then(() => {
      if (this.#seen.has(unless)) this.#isQuiet = false;
      else console.warn(`paceline: ${message}.`);
    });
  }
}
