import { invalid, notNegative, positive } from '../checks.js';
import { now as present, until } from '../time/clock.js';
import { BuiltInPolicy, type RateOptions, type Rule, rateChecks, readRule } from './built-in.js';
import { slack } from './cost.js';
import type { AdjustablePolicy } from './policy.js';

/** The options of `tokenBucket`. */
export interface TokenBucketOptions extends RateOptions {
  /** The most that it holds. Default: `limit`, and at least 1. */
  burst?: number | undefined;
  /** What it starts with. Default: full. */
  initial?: number | undefined;
}

/** How long a full bucket is remembered if a new one would start with less. */
export const LINGER = 600_000;
const MAX_PEAKS = 128;

function checks(): object {
  return { ...rateChecks, burst: positive, initial: notNegative };
}

class TokenBucket extends BuiltInPolicy {
  #level: number;
  /** When it held `#level`. */
  #at = -Infinity;
  /**
   * The times at which it was closest to full, oldest first. Had an earlier charge been smaller, the bucket would have
   * spilled what did not fit there, so refunding all of it would allow more than a full burst.
   */
  #peaks: { at: number; room: number }[] = [];

  constructor(rule: Rule) {
    super('tokenBucket', rule, checks());
    this.#level = rule.initial ?? this.capacity;
    if (this.#level < this.capacity) this.#at = this.seenAt = present();
  }

  get capacity(): number {
    return this.limit === Infinity ? this.rule.limit : (this.rule.burst ?? Math.max(this.rule.limit, 1));
  }

  waitFor(amount: number, now: number): number {
    const needed = amount - slack(this.capacity);
    if (needed <= this.available(now)) return 0;
    return needed > this.capacity ? Infinity : until(this.#timeOf(amount), now);
  }

  charge(amount: number, at: number): void {
    this.#refill(at);
    this.#notePeak(at);
    this.#level -= amount;
  }

  adjust(change: number, chargedAt: number, now: number): void {
    if (change > 0) {
      this.charge(change, now);
      return;
    }
    this.#refill(now);
    const since = this.#peaks.filter((peak) => peak.at > chargedAt);
    const refund = Math.min(-change, this.capacity - this.#level, ...since.map((peak) => peak.room));
    this.#level += refund;
    for (const peak of since) peak.room -= refund;
  }

  get history(): [number, number, number[][]] {
    return [this.#level, this.#at, this.#peaks.map(({ at, room }) => [at, room])];
  }

  set history([level, since, peaks]: [number, number, number[][]]) {
    [this.#level, this.#at, this.#peaks] = [level, since, peaks.map(([at, room]) => ({ at, room }))];
  }

  override prepareForStore(at: number): void {
    if (this.#at > -Infinity) this.#at = at;
  }

  available(now: number): number {
    const { limit, interval } = this.rule;
    return Math.min(this.capacity, this.#level + (Math.max(0, now - this.#at) * limit) / interval);
  }

  forget(now: number): void {
    this.history = [this.capacity, now, []];
  }

  protected rewind(ms: number): void {
    this.#at -= ms;
    for (const peak of this.#peaks) peak.at -= ms;
  }

  spentUntil(): number {
    return this.#timeOf(this.capacity) + ((this.rule.initial ?? Infinity) < this.capacity ? LINGER : 0);
  }

  override adopt(rule: Rule, now: number): void {
    this.#refill(now);
    this.#notePeak(now);
    this.rule = rule;
    this.#level = Math.min(this.#level, this.capacity);
  }

  #timeOf(level: number): number {
    return this.#at + ((level - this.#level) * this.rule.interval) / this.rule.limit;
  }

  #refill(now: number): void {
    this.#level = this.available(now);
    this.#at = now;
  }

  #notePeak(at: number): void {
    const peaks = this.#peaks;
    const room = this.capacity - this.#level;
    while (peaks.length > 0 && peaks[peaks.length - 1].room >= room) peaks.pop();
    const last = peaks.at(-1);
    // Stretching the last peak instead of adding one can only make a refund smaller.
    if (last && (last.at === at || peaks.length === MAX_PEAKS)) last.at = at;
    else peaks.push({ at, room });
  }
}

/**
 * Gains `limit` per `interval`, continuously, and holds up to `burst`. Any span of `interval` can hold
 * `burst + limit`, so use it where the server is a bucket too.
 *
 * @example
 * tokenBucket({ limit: 2, interval: '1s', burst: 40 });
 */
export function tokenBucket(options: TokenBucketOptions): AdjustablePolicy<TokenBucketOptions> {
  const bucket = new TokenBucket(readRule('tokenBucket', options, checks()));
  const { initial = 0 } = bucket.rule;
  if (initial > bucket.capacity) {
    throw invalid('tokenBucket initial', `at most the burst of ${bucket.capacity}`, initial, RangeError);
  }
  return bucket;
}
