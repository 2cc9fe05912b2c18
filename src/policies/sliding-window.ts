import { TIME_NOISE, until } from '../time/clock.js';
import { BuiltInPolicy, type RateOptions, type Rule, rateChecks, readRule } from './built-in.js';
import { slack } from './cost.js';
import type { AdjustablePolicy } from './policy.js';

/** The most entries in a ms. */
const PER_MS = 8;
/** A stored log is read and written whole. Past this many entries, it has no more than this many in an interval. */
const STORED_ENTRIES = 128;

/** The index of the first value that is `least` or more, in an ascending array. */
function firstFrom(values: number[], least: number): number {
  let low = 0;
  let high = values.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (values[middle] < least) low = middle + 1;
    else high = middle;
  }
  return low;
}

class SlidingWindow extends BuiltInPolicy {
  /** The distinct dates of the charges, ascending. Expired ones are cut off in batches. */
  #dates: number[] = [];
  /** The running total at each date, so that any question is one binary search. */
  #totals: number[] = [];
  #isStored = false;

  constructor(rule: Rule) {
    super('slidingWindow', rule, rateChecks);
  }

  get capacity(): number {
    return this.rule.limit;
  }

  waitFor(amount: number, now: number): number {
    const { limit, interval } = this.rule;
    const mustExpire = this.#totalBefore(this.#dates.length) + amount - limit - slack(limit);
    if (mustExpire <= 0) return 0;
    const index = firstFrom(this.#totals, mustExpire);
    return index < this.#dates.length ? until(this.#dates[index] + interval, now) : Infinity;
  }

  charge(amount: number, at: number): void {
    const half = this.#dates.length >> 1;
    if (this.#dates.length > 0 && this.#dates[half] + this.rule.interval <= at) this.#dropExpired(at);
    const count = this.#dates.length;
    const perMs = this.#isStored && count >= STORED_ENTRIES ? STORED_ENTRIES / this.rule.interval : PER_MS;
    // Charges that no timer could tell apart share an entry, with the date of the last.
    if (count > 0 && Math.ceil(this.#dates[count - 1] * perMs) >= Math.ceil(at * perMs)) {
      this.#dates[count - 1] = Math.max(this.#dates[count - 1], at);
      this.#totals[count - 1] += amount;
    } else {
      this.#totals.push(this.#totalBefore(count) + amount);
      this.#dates.push(at);
    }
  }

  adjust(change: number, chargedAt: number, now: number): void {
    const index = firstFrom(this.#dates, chargedAt);
    if (index < this.#dates.length && until(chargedAt + this.rule.interval, now) > 0) {
      const applied = Math.max(change, this.#totalBefore(index) - this.#totals[index]);
      for (let later = index; later < this.#totals.length; later++) this.#totals[later] += applied;
    } else if (change > 0) this.charge(change, now);
  }

  get history(): [number[], number[]] {
    return [this.#dates, this.#totals];
  }

  set history(history: [number[], number[]]) {
    [this.#dates, this.#totals] = history;
  }

  override prepareForStore(): void {
    this.#isStored = true;
  }

  available(now: number): number {
    return this.rule.limit - (this.#totalBefore(this.#dates.length) - this.#totalBefore(this.#firstLive(now)));
  }

  forget(): void {
    this.history = [[], []];
  }

  /** The oldest charges go first. */
  protected override giveBack(amount: number, now: number): void {
    this.#dropExpired(now);
    this.#totals = this.#totals.map((total) => Math.max(0, total - amount));
  }

  protected rewind(ms: number): void {
    this.#dates = this.#dates.map((date) => date - ms);
  }

  spentUntil(): number {
    return (this.#dates.at(-1) ?? -Infinity) + this.rule.interval;
  }

  #totalBefore(index: number): number {
    return index > 0 ? this.#totals[index - 1] : 0;
  }

  #firstLive(now: number): number {
    return firstFrom(this.#dates, now - this.rule.interval + TIME_NOISE);
  }

  /** Drops the charges that no longer count, and restarts the totals from 0, so that rounding errors cannot pile up. */
  #dropExpired(now: number): void {
    const first = this.#firstLive(now);
    const expired = this.#totalBefore(first);
    this.#dates = this.#dates.slice(first);
    this.#totals = this.#totals.slice(first).map((total) => total - expired);
  }
}

/**
 * At most `limit` in any span of `interval`: a charge at `t` counts during `[t, t + interval)`. Exact, and safe whether
 * the server's own windows are fixed or sliding. Its memory grows with the number of charges in one interval.
 *
 * @example
 * slidingWindow({ limit: 90_000, interval: '1m', unit: 'tokens' });
 */
export function slidingWindow(options: RateOptions): AdjustablePolicy<RateOptions> {
  return new SlidingWindow(readRule('slidingWindow', options, rateChecks));
}
