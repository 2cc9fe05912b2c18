import { until } from '../time/clock.js';
import { BuiltInPolicy, type RateOptions, type Rule, rateChecks, readRule } from './built-in.js';
import { slack } from './cost.js';
import type { AdjustablePolicy } from './policy.js';

/** Servers count whole ms, and refuse at the very moment at which their sum is the limit. */
export const MARGIN = 1;
/** Past this many entries, the charges in one of `SLICES` parts of an interval share one, which bounds the work. */
export const EXACT_ENTRIES = 128;
export const SLICES = 64;

/**
 * A weighted server whose window began at `start` counts what came since in full, and the window before by the share
 * of this one that is left. Its sum only falls with time, so each `start` gives one moment from which a call fits. We
 * do not know `start`, so we wait for the latest. That one is always a start which just takes in a charge: at its date,
 * or one interval later. Dating a charge later never lowers a sum, so `maxTransit` and merged entries are safe.
 */
class WeightedWindow extends BuiltInPolicy {
  override readonly fades = true;
  /** The charges of the last two intervals, oldest first. */
  #log: { date: number; amount: number }[] = [];
  #total = 0;

  constructor(rule: Rule) {
    super('weightedWindow', rule, rateChecks);
  }

  get capacity(): number {
    return this.rule.limit;
  }

  waitFor(amount: number, now: number): number {
    const room = this.rule.limit + slack(this.rule.limit) - amount;
    if (this.#total <= room) return 0;
    return room < 0 ? Infinity : until(Math.max(this.#exactFrom(room), this.#weightedFrom(amount)), now);
  }

  charge(amount: number, at: number): void {
    const log = this.#log;
    if (log.length > 0 && log[0].date + this.#memory() <= at) {
      while (log.length > 0 && log[0].date + this.#memory() <= at) log.shift();
      this.#total = log.reduce((total, entry) => total + entry.amount, 0);
    }
    const slice = this.rule.interval / SLICES;
    const last = log.at(-1);
    const isCrowded = log.length >= EXACT_ENTRIES;
    if (last && (last.date >= at || (isCrowded && Math.floor(last.date / slice) === Math.floor(at / slice)))) {
      last.date = Math.max(last.date, at);
      last.amount += amount;
    } else log.push({ date: at, amount });
    this.#total += amount;
  }

  adjust(change: number, chargedAt: number, now: number): void {
    const counts = until(chargedAt + (change > 0 ? this.rule.interval : this.#memory()), now) > 0;
    const entry = counts ? this.#log.find(({ date }) => date >= chargedAt) : undefined;
    if (entry) {
      const applied = Math.max(change, -entry.amount);
      entry.amount += applied;
      this.#total += applied;
    } else if (change > 0) this.charge(change, now);
  }

  get history(): [number, number[][]] {
    return [this.#total, this.#log.map(({ date, amount }) => [date, amount])];
  }

  set history([total, log]: [number, number[][]]) {
    [this.#total, this.#log] = [total, log.map(([date, amount]) => ({ date, amount }))];
  }

  available(now: number): number {
    let [fits, tooMuch] = [0, Math.ceil(this.rule.limit) + 1];
    while (tooMuch - fits > 1) {
      const middle = Math.floor((fits + tooMuch) / 2);
      if (until(this.#weightedFrom(middle), now) === 0) fits = middle;
      else tooMuch = middle;
    }
    const recent = this.#log.filter(({ date }) => until(date + this.rule.interval, now) > 0);
    return Math.min(fits, this.rule.limit - recent.reduce((total, entry) => total + entry.amount, 0));
  }

  forget(): void {
    this.history = [0, []];
  }

  protected rewind(ms: number): void {
    for (const entry of this.#log) entry.date -= ms;
  }

  spentUntil(): number {
    return (this.#log.at(-1)?.date ?? -Infinity) + this.#memory();
  }

  #memory(): number {
    return 2 * this.rule.interval + MARGIN;
  }

  /** From when an exact sliding window holds no more than `room`. It binds only where costs are fractions. */
  #exactFrom(room: number): number {
    let left = this.#total;
    for (const { date, amount } of this.#log) {
      left -= amount;
      if (left <= room) return date + this.rule.interval;
    }
    return -Infinity;
  }

  /** From when every weighted server takes `amount`. */
  #weightedFrom(amount: number): number {
    const log = this.#log;
    const { limit, interval } = this.rule;
    // Servers round their sum down, so it need only be below this.
    const bound = limit + 1 - amount;
    let latest = -Infinity;
    for (const offset of [0, interval]) {
      // What came since `start`, and since one interval before it.
      let [current, both] = [this.#total, this.#total];
      let [inCurrent, inBoth] = [0, 0];
      for (const { date } of log) {
        const start = date + offset;
        while (inBoth < log.length && log[inBoth].date < date + (offset - interval)) both -= log[inBoth++].amount;
        if (both < bound - slack(limit)) break;
        while (inCurrent < log.length && log[inCurrent].date < start) current -= log[inCurrent++].amount;
        const passed = current >= bound - slack(limit) ? 1 : Math.max(0, both - bound) / (both - current);
        latest = Math.max(latest, start + passed * interval);
      }
    }
    return latest + MARGIN;
  }
}

/**
 * At most `limit` in an `interval`, whether the server counts by fixed windows, an exact sliding window, a full-size
 * bucket, or this window plus a share of the last, as @upstash/ratelimit does. From idle it allows a burst, and then it
 * spreads calls out. Use it when all that you know is "100 a minute".
 *
 * @example
 * weightedWindow({ limit: 100, interval: '1m' });
 */
export function weightedWindow(options: RateOptions): AdjustablePolicy<RateOptions> {
  return new WeightedWindow(readRule('weightedWindow', options, rateChecks));
}
