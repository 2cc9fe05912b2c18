import { until } from '../../time/clock.js';

const LEAST_START = 3;
/** What each answer adds to the calls that may be under way. */
const GROWTH = 0.5;
/** Slow calls would make that take minutes, so the limit also about doubles in so many ms without a failure. */
const DOUBLING = 700;
/** A ceiling rises by a tenth in so many ms, in case it was not the load that took the server down. */
const CEILING_RISE = 10_000;
/** The ramp is over once it has held nothing back for so many ms. */
const UNUSED = 10_000;

/** Lets the backlog come back gradually after an outage. */
export class Ramp {
  /** The endpoint that it is for, or undefined for the whole key. */
  readonly endpoint: string | undefined;
  readonly #beganAt: number;
  readonly #ceiling: number;
  #limit: number;
  #underWay = 0;
  /** The most that have been under way at once. */
  #peak = 0;
  #sentAt = -Infinity;
  #bindsAt: number;

  /** `load` is how many were under way before the outage. `before` is the ramp during which that began, if any. */
  constructor(endpoint: string | undefined, load: number, before: Ramp | undefined, now: number) {
    this.endpoint = endpoint;
    this.#beganAt = this.#bindsAt = now;
    this.#ceiling = before ? Math.max(1, before.#peak / 2) : Infinity;
    this.#limit = Math.min(Math.max(LEAST_START, load / 2), this.#ceiling);
  }

  isOver(now: number): boolean {
    return now > this.#bindsAt + UNUSED;
  }

  waitFor(now: number): number {
    if (this.#underWay + 1 <= this.#limit) return 0;
    this.#bindsAt = now;
    return this.#limit + 1 > this.#ceilingAt(now) ? DOUBLING : until(this.#sentAt + DOUBLING / this.#limit, now);
  }

  sent(now: number): void {
    this.#peak = Math.max(this.#peak, ++this.#underWay);
    this.#limit = Math.max(this.#limit, this.#underWay);
    this.#sentAt = now;
  }

  ended(wasAnswered: boolean, now: number): void {
    this.#underWay--;
    if (wasAnswered) this.#limit = Math.max(this.#limit, Math.min(this.#limit + GROWTH, this.#ceilingAt(now)));
  }

  #ceilingAt(now: number): number {
    const rises = (now - this.#beganAt) / CEILING_RISE;
    return this.#ceiling * 1.1 ** rises + rises;
  }
}
