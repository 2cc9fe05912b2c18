import { type Checks, invalid, positive, readOptions, text } from '../checks.js';
import { now } from '../time/clock.js';
import { type Duration, positiveDuration } from '../time/duration.js';
import { BUDGET, Budget } from './budget.js';
import { slack } from './cost.js';
import type { Policy } from './policy.js';

/** So much in so long. */
export interface RateOptions {
  /** How much is allowed in each `interval`. */
  limit: number;
  interval: Duration;
  /** The part of a task's cost to count. Default `'calls'`. */
  unit?: string | undefined;
}

/** A built-in policy's options after checking. */
export interface Rule {
  limit: number;
  interval: number;
  unit?: string;
  burst?: number;
  initial?: number;
  align?: 'clock';
}

export type Kind = 'slidingWindow' | 'weightedWindow' | 'fixedWindow' | 'tokenBucket' | 'spacing' | 'concurrency';

export const rateChecks = { limit: positive, interval: positiveDuration, unit: text };

/** Checks a factory's options. Those with no default are required. */
export function readRule(kind: Kind, options: unknown, checks: object, defaults: Partial<Rule> = {}): Rule {
  const rule = readOptions(options, checks as Checks<Rule>, `${kind} `, { ...defaults } as Rule);
  if (rule.limit === undefined) throw invalid(`${kind} limit`, 'a number above 0', undefined);
  if (rule.interval === undefined) throw invalid(`${kind} interval`, 'a duration such as "1s"', undefined);
  return rule;
}

/** The options, `remaining` and `update` of the built-in policies. Subclasses add arithmetic alone. */
export abstract class BuiltInPolicy implements Policy {
  readonly kind: Kind;
  /** The options that it was made with. */
  readonly original: Rule;
  rule: Rule;
  readonly #checks: object;
  #budget: Budget | undefined;

  constructor(kind: Kind, rule: Rule, checks: object) {
    this.kind = kind;
    this.original = this.rule = rule;
    this.#checks = checks;
  }

  get [BUDGET](): Budget {
    this.#budget ??= new Budget(this);
    return this.#budget;
  }

  get unit(): string {
    return this.rule.unit ?? 'calls';
  }

  get limit(): number {
    return this.rule.limit;
  }

  abstract waitFor(amount: number, now: number): number;
  abstract charge(amount: number, at: number): void;
  /** How much is left at `now`, apart from held charges. Negative in debt. */
  protected abstract available(now: number): number;
  /** When its history stops mattering. */
  protected abstract spentUntil(): number;

  /** Takes on new options. An override first brings its state up to `now` under the old ones. */
  protected adopt(rule: Rule, _now: number): void {
    this.rule = rule;
  }

  freshAt(): number {
    const { rule, original } = this;
    // An updated policy never equals a new one from the same factory.
    const updated = rule !== original && Object.entries(rule).some(([name, v]) => original[name as keyof Rule] !== v);
    return updated ? Infinity : this.spentUntil();
  }

  remaining(): number {
    const at = now();
    const budget = this[BUDGET];
    budget.settle(at);
    const left = Math.max(0, this.available(at) - budget.held);
    const whole = Math.round(left);
    return Math.abs(left - whole) <= slack(this.limit) ? whole : left;
  }

  update(options: unknown): void {
    const rule = readRule(this.kind, options, this.#checks, this.rule);
    if (rule.unit !== this.rule.unit && rule.unit !== this.unit) {
      throw new TypeError(`${this.kind} unit cannot be updated: make a new policy`);
    }
    const at = now();
    this[BUDGET].settle(at);
    this.adopt(rule, at);
    this[BUDGET].changed();
  }
}
