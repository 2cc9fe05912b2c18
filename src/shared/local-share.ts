import { SweptMap } from '../collections/swept-map.js';
import { type Budget, budgetOf } from '../limits/budget.js';
import { LocalCharge } from '../limits/charge.js';
import type { BuiltInPolicy, Rule } from '../policies/built-in.js';
import type { PolicyTask } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import { now as present } from '../time/clock.js';
import type { Limit } from './catalog.js';
import { makePolicy } from './factories.js';

/** The options of 1/n of a policy. One call always fits, so that a small limit does not stop altogether. */
function shareOf({ kind, rule }: BuiltInPolicy, n: number): Partial<Rule> {
  const { interval, unit, align } = rule;
  const limit = rule.limit / n;
  if (kind === 'concurrency') return { limit: Math.max(1, unit === undefined ? Math.floor(limit) : limit), unit };
  if (kind === 'calendarWindow') return { limit, unit, calendar: rule.calendar };
  const carriesFractions = kind !== 'slidingWindow' && kind !== 'weightedWindow';
  if (!carriesFractions && limit < 1) return { limit: 1, interval: interval / limit, unit };
  const burst = kind === 'tokenBucket' ? Math.max(1, (rule.burst ?? rule.limit) / n) : undefined;
  return { limit, interval, unit, align, burst };
}

/** This process's part of each limit, for the time that the store is down. */
export class LocalShare {
  readonly #parts: number;
  readonly #byLimit = new SweptMap<string, { policy: BuiltInPolicy; rule: Rule }>();

  constructor(parts: number) {
    this.#parts = parts;
  }

  /** `Infinity` also for a cost that is larger than the share: that one waits for the store. */
  waitFor(limits: Limit[], task: PolicyTask, reserve: number, now: number): number {
    let longest = 0;
    for (const limit of limits) {
      const budget = this.#budgetOf(limit);
      const amount = budget.roomFor(budget.amountOf(task.cost), reserve);
      if (amount === 0) continue;
      longest = Math.max(longest, budget.canEverFit(task.cost) ? budget.waitFor(amount, now, task) : Infinity);
    }
    return longest;
  }

  charge(limits: Limit[], task: PolicyTask, now: number): Charge[] {
    const charges = limits.map((limit) => new LocalCharge(this.#budgetOf(limit), task, now));
    this.#byLimit.sweepIfGrown(({ policy }) => budgetOf(policy).freshAt(now) <= now);
    return charges;
  }

  #budgetOf({ storedAt, policy: whole }: Limit): Budget {
    let entry = this.#byLimit.get(storedAt);
    if (!entry) {
      entry = { policy: makePolicy(whole.kind, shareOf(whole, this.#parts)), rule: whole.rule };
      this.#byLimit.set(storedAt, entry);
    } else if (entry.rule !== whole.rule) {
      entry.rule = whole.rule;
      entry.policy.adopt(makePolicy(whole.kind, shareOf(whole, this.#parts)).rule, present());
    }
    return budgetOf(entry.policy);
  }
}
