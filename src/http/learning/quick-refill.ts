import type { Reading } from '../reading/reading.js';

/** If three requests within so many ms each find the quota full, it cannot be a window of a second or more. */
const THREE_OPENINGS = 900;
/** The first pace takes those requests to have been at least so many ms apart. */
const LEAST_FIRST_GAP = 50;
/** A reset or wait of up to so many ms may be a moment that has been rounded up. */
const ROUNDED_MOMENT = 2000;
/**
 * The pace moves by the `first` share in a round trip. Each refusal leaves `kept` of that step, down to the `least`.
 */
const STEP = { first: 0.5, kept: 1 / 4, least: 0.01 };
/** How many times slower the pace gets after a refusal with a brief wait, and after one with a long wait. */
const BACKOFF = { brief: 1.3, long: 2 };
/** A request that left up to so many ms late does not put off the next, since timers count whole ms. */
const CATCH_UP = 2;

/**
 * For a server with a small, fast bucket, whose resets in whole seconds say far too little. A bucket of 3 that gains 20
 * a second reports a reset of 1 s, which would allow 3 calls a second. Once three requests in quick succession have
 * found it full, calls go at an even pace. That grows while they find the bucket full, and eases while they find it
 * low.
 */
export class QuickRefill {
  /**
   * When the next request may go, whatever is believed to remain. It is `Infinity` until the quota has shown itself
   * quick.
   */
  nextAt = Infinity;
  /** The ms for one unit. */
  #gap = Infinity;
  #step = STEP.first;
  #closedUntil = -Infinity;
  /** The most that the bucket has been seen to hold. That may be less than its stated limit, which is then its rate. */
  #most = 0;
  /** When the latest requests left that found it full. */
  #fullAt: number[] = [];

  sent(amount: number, now: number): void {
    if (this.#gap === Infinity) return;
    this.nextAt = Math.min(now, Math.max(this.nextAt, now - CATCH_UP)) + amount * this.#gap;
  }

  /** A request that cost `amount` was accepted with this reading. The unanswered requests cost `inFlight` together. */
  accepted(reading: Reading, amount: number, sentAt: number, inFlight: number, now: number): void {
    const { limit = Infinity, remaining = 0, resetMs = 0 } = reading;
    if (amount === 0) return;
    const isFull = remaining + amount >= limit || remaining + amount === this.#most;
    this.#most = Math.max(this.#most, remaining + amount);
    const size = Math.min(limit, this.#most);
    const step = 1 + (this.#step * amount) / (inFlight + amount);
    if (resetMs > ROUNDED_MOMENT || remaining > limit) this.nextAt = this.#gap = Infinity;
    else if (isFull && this.#gap === Infinity) this.#foundFull(amount, sentAt);
    // A pace that is not being used proves nothing.
    else if (isFull && this.nextAt > now - amount * this.#gap) this.#gap /= step;
    else if (this.#gap < Infinity && remaining < (size - amount) / 2) {
      if (sentAt >= this.#closedUntil) this.#gap *= step;
      this.nextAt = Math.max(this.nextAt, sentAt + (size - remaining) * this.#gap);
    }
  }

  refused({ remaining = 0, resetMs = 0 }: Reading, amount: number, now: number): void {
    if (remaining < amount && resetMs > 0) this.closed(now + resetMs, now);
  }

  /** The quota has refused a request, and is closed until `time`. */
  closed(time: number, now: number): void {
    const isNews = now >= this.#closedUntil && this.#gap < Infinity;
    this.#closedUntil = time;
    this.nextAt = Math.max(this.nextAt, time);
    if (!isNews) return;
    const isLong = time - now > ROUNDED_MOMENT;
    this.#gap *= isLong ? BACKOFF.long : BACKOFF.brief;
    this.#step = Math.max(STEP.least, isLong ? 0 : STEP.kept * this.#step);
  }

  #foundFull(amount: number, sentAt: number): void {
    this.#fullAt = [...this.#fullAt.slice(-2), sentAt];
    const span = Math.max(...this.#fullAt) - Math.min(...this.#fullAt);
    if (this.#fullAt.length < 3 || span > THREE_OPENINGS) return;
    this.#gap = Math.max(span / 2, LEAST_FIRST_GAP) / amount;
    this.nextAt = sentAt;
  }
}
