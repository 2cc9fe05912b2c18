import { show } from '../checks.js';
import { CostError } from '../errors.js';
import type { Amounts } from '../policies/policy.js';
import type { Budget } from './budget.js';
import { refuseUnknownUnit, whyUncounted } from './costs.js';

/** Whether one name is the other with a letter or two mistyped. */
function looksLike(a: string, b: string): boolean {
  const strays = (text: string, other: string): number =>
    [...text.toLowerCase()].filter((letter) => !other.toLowerCase().includes(letter)).length;
  return Math.abs(a.length - b.length) < 2 && strays(a, b) < 2 && strays(b, a) < 2;
}

/** For each `perKey` function, the first queue that was given it, and whether another was too. */
const perKeyUsers = /* @__PURE__ */ new WeakMap<object, { first: symbol; isShared: boolean }>();

/** What may count a task's cost, beside the limits that it has now. */
export interface OtherCounters {
  /** The units of `maxQueuedCost`, of `fairBy` and of a batch's `maxCost`. */
  bounds: Amounts;
  /** A server may report a quota in any unit. */
  isLearning: boolean;
  /** Other keys or tenants may have limits in other units. */
  hasPerKey: boolean;
  hasKey: boolean;
}

/**
 * Finds the set-ups in which tasks would go unlimited unnoticed. What is surely a mistake is refused. What a later task
 * or a server may yet explain gets one warning, a moment later, unless a task pushed meanwhile shows that all is well.
 */
export class SetUpCheck {
  /** The units that some limit has counted, and the options that have been of use to some task. */
  readonly #seen = new Set<string>();
  readonly #without = { key: 0, tenant: 0 };
  #isQuiet = false;
  readonly #id = Symbol();
  #perKey = { isShared: false };

  given(perKey: object): void {
    const users = perKeyUsers.get(perKey) ?? { first: this.#id, isShared: false };
    users.isShared ||= users.first !== this.#id;
    perKeyUsers.set(perKey, users);
    this.#perKey = users;
  }

  checkCost(budgets: readonly Budget[], cost: Amounts, { bounds, isLearning, hasPerKey, hasKey }: OtherCounters): void {
    for (const { unit, policy } of budgets) if (!policy.perTask) this.#seen.add(unit);
    for (const unit in cost) {
      if (Object.hasOwn(bounds, unit) || (hasPerKey && hasKey && this.#seen.has(unit))) continue;
      const mayBeOfOtherKeys =
        hasPerKey && hasKey && !['calls', ...budgets.map((each) => each.unit)].some((name) => looksLike(name, unit));
      if (!mayBeOfOtherKeys) refuseUnknownUnit(budgets, unit);
      const why = whyUncounted(budgets, cost, unit);
      if (!why || (isLearning && unit !== 'calls')) continue;
      if (!isLearning && !hasPerKey) throw new CostError(why);
      if (!this.#seen.has(unit)) this.#warn(unit, why);
    }
  }

  /**
   * For each task of a queue with `perKey` or `perTenant`. Beside limits on the whole queue, some tasks without a key are usual. A
   * `perKey` that several queues have may be meant for the others.
   */
  checkName(option: 'key' | 'tenant', name: string | undefined, hasLimits: boolean): void {
    const maker = option === 'key' ? 'perKey' : 'perTenant';
    if (name !== undefined) this.#seen.add(maker);
    else if (++this.#without[option] === (hasLimits ? 20 : 3) && !this.#perKey.isShared) {
      this.#warn(
        maker,
        `No task has had a ${option}, so ${maker} limits nothing. Give tasks a ${option}, or use limits`,
      );
    }
  }

  /** A tenant's task with no cost in the unit of `fairBy` has its turn for nothing. */
  checkFairBy(unit: string, cost: Amounts): void {
    if (Object.hasOwn(cost, unit)) return void this.#seen.add('fairBy');
    const units = Object.keys(cost);
    const message = `fairBy is ${show(unit)}, but the task's cost is in ${units.map(show).join(', ')}`;
    if (units.some((name) => looksLike(name, unit))) throw new CostError(message);
    if (!this.#seen.has('fairBy') && units.length > 1) this.#warn('fairBy', message);
  }

  #warn(unless: string, message: string): void {
    if (this.#isQuiet) return;
    this.#isQuiet = true;
    void Promise.resolve().then(() => {
      if (this.#seen.has(unless)) this.#isQuiet = false;
      else console.warn(`paceline: ${message}.`);
    });
  }
}
