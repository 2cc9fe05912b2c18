import { amountIn } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import { until } from '../time/clock.js';
import type { Reading } from './parse-rate-limit.js';

/** How long to leave an exhausted quota that names no reset before trying it. */
const UNKNOWN_RESET = 1000;

/** What is believed of one of the server's quotas, from its readings. */
export class QuotaModel {
  #reading: Reading = {};
  #level = 0;
  /** When the reading arrived. A request sent after that has certainly seen a later state. */
  #readAt = -Infinity;
  resetAt = -Infinity;
  /** Whether to count on a full quota at the reset, without a probe. */
  #trustsReset = false;

  get scoped(): boolean {
    return this.#reading.scoped === true;
  }

  /** Whether it may count a route that was last seen to draw on `scope`. */
  appliesTo(scope: QuotaModel | undefined): boolean {
    return !this.scoped || !scope || scope === this;
  }

  amountOf(cost: Amounts): number {
    const { name = '', unit } = this.#reading;
    if (Object.hasOwn(cost, name)) return cost[name];
    if (unit === undefined) return cost.calls;
    return amountIn(cost, unit.includes('tokens') && !unit.includes('output') ? 'tokens' : unit);
  }

  /** `reading` has a `remaining`, and answers a request that cost `cost`. */
  read(reading: Reading, cost: Amounts, sentAt: number, now: number): void {
    const remaining = reading.remaining as number;
    const isOver = now >= this.resetAt;
    const believed = this.#levelAt(now);
    // Responses overtake each other, so one that may be older never raises what remains.
    const mayBeOlder = sentAt < this.#readAt;
    if (mayBeOlder && remaining >= believed) return;
    // A server that rounds down says 0 before it is time.
    const resetMs = reading.resetMs || (reading.resetMs === 0 && remaining >= 1 ? 0 : UNKNOWN_RESET);
    const isSameWindow = !isOver && remaining < believed && !reading.refills && reading.resetMs !== undefined;
    if (isOver && this.#readAt > -Infinity) {
      // A probe is safer, and costs a round trip in each window: too much only where answers are slow.
      const wasFull = remaining + this.amountOf(cost) >= (reading.limit ?? Infinity);
      this.#trustsReset = wasFull && now - sentAt > resetMs / 4;
    }
    // Resets are rounded up, so the soonest one for a window is the truest.
    this.resetAt = isSameWindow ? Math.min(this.resetAt, now + resetMs) : now + resetMs;
    this.#reading = reading;
    this.#level = remaining;
    this.#readAt = now;
  }

  /** A request ended without a reading, and may have been counted. */
  spend(cost: Amounts): void {
    this.#level -= this.amountOf(cost);
  }

  distrust(): void {
    this.#trustsReset = false;
  }

  /** The ms until `cost` fits beside `inFlight`. Past the reset it is `Infinity`: only a fresh reading can tell. */
  waitFor(cost: Amounts, inFlight: Amounts, now: number): number {
    const { limit = Infinity } = this.#reading;
    // Where the cost in this unit is not known, something must be left at least. One above the limit goes when full.
    const needed = Math.min(this.amountOf(cost) || 1, Math.max(limit, 1)) + this.amountOf(inFlight);
    const shortfall = needed - this.#levelAt(now);
    if (shortfall <= 1e-9) return 0;
    const rate = this.#rate();
    if (rate > 0 && needed <= limit) return shortfall / rate;
    return until(this.resetAt, now) || Infinity;
  }

  /** Per ms, for a quota that fills continuously; otherwise 0. */
  #rate(): number {
    const { refills, limit, remaining = 0, resetMs } = this.#reading;
    return refills && limit && resetMs ? Math.max(0, limit - remaining) / resetMs : 0;
  }

  #levelAt(now: number): number {
    const { limit = Infinity, remaining = 0 } = this.#reading;
    const rate = this.#rate();
    if (rate > 0) return Math.min(limit, this.#level + rate * (now - this.#readAt));
    return this.#trustsReset && now >= this.resetAt && limit < Infinity ? limit - remaining + this.#level : this.#level;
  }
}
