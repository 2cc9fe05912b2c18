import { until } from '../time/clock.js';
import { BuiltInPolicy, type RateOptions, type Rule, rateChecks, readRule } from './built-in.js';
import type { AdjustablePolicy } from './policy.js';

/** The options of `spacing`. */
export interface SpacingOptions extends Omit<RateOptions, 'limit'> {
  /** How many to spread over each `interval`. Default 1. */
  limit?: number | undefined;
}

class Spacing extends BuiltInPolicy {
  #lastAt = -Infinity;
  /** The amount to wait out from `#lastAt`. Not kept as a time, so that an update applies to the pause under way. */
  #owed = 0;

  constructor(rule: Rule) {
    super('spacing', rule, rateChecks);
  }

  /** Any cost fits, so there is no capacity. That also keeps all but one call at a time from being in transit. */
  get capacity(): number {
    return this.limit === Infinity ? this.rule.limit : Infinity;
  }

  waitFor(_amount: number, now: number): number {
    return until(this.spentUntil(), now);
  }

  charge(amount: number, at: number): void {
    this.#owed = amount + (until(this.spentUntil(), at) * this.rule.limit) / this.rule.interval;
    this.#lastAt = at;
  }

  adjust(change: number, chargedAt: number, now: number): void {
    if (chargedAt === this.#lastAt && this.waitFor(1, now) > 0) this.#owed = Math.max(0, this.#owed + change);
    else if (change > 0) this.charge(change, now);
  }

  get history(): number[] {
    return [this.#lastAt, this.#owed];
  }

  set history(history: number[]) {
    [this.#lastAt, this.#owed] = history;
  }

  override remaining(): number {
    return Math.floor(super.remaining());
  }

  available(now: number): number {
    return this.waitFor(1, now) > 0 ? 0 : 1;
  }

  forget(): void {
    this.history = [-Infinity, 0];
  }

  /** Spacing has either one turn available or none. */
  override setAvailable(amount: number, now: number): void {
    super.setAvailable(amount < 1 ? 0 : 1, now);
  }

  protected rewind(ms: number): void {
    this.#lastAt -= ms;
  }

  spentUntil(): number {
    return this.#lastAt + (this.#owed * this.rule.interval) / this.rule.limit;
  }
}

/**
 * Evenly spread, with no burst: each charge of 1 is followed by a pause of `interval / limit`. Every pause ends with a
 * timer, about 1 ms late, so above some 50 a second prefer a `tokenBucket` with a small `burst`.
 *
 * @example
 * spacing({ interval: '2s' });
 */
export function spacing(options: SpacingOptions): AdjustablePolicy<SpacingOptions> {
  return new Spacing(readRule('spacing', options, rateChecks, { limit: 1 }));
}
