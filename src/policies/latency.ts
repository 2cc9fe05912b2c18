import { CallTimes } from './call-times.js';

/** Calls that take less than this share of the time at half the limit were being slowed down by the load. */
const FASTER = 0.85;
/** The time at a low load is measured afresh after this many times the last round of its test. */
const TESTS_APART = 30;

/**
 * Keeps the time of calls within `slowdown` times what they take at a low load. It finds that time by a test: the limit
 * is halved, round by round, until calls get no faster. Then it goes back to the highest limit that is fast enough. So a
 * server that is slow whatever the load loses half its pace for one round only.
 */
export class Latency {
  readonly #slowdown: number;
  readonly #min: number;
  /** Whether the limit is on the calls at once. */
  readonly #isCap: boolean;
  /** The most ms that calls may take, and when that is out of date. */
  #allowed = 0;
  #staleAt = -Infinity;
  #round: CallTimes | undefined;
  #latest: CallTimes | undefined;
  /** The rounds of the test that is under way. */
  #test: CallTimes[] = [];
  /** When the limit was last moved, and for how long calls are left out after that: the first to end are the quickest. */
  #movedAt = -Infinity;
  #settlesIn = 0;

  constructor(slowdown: number, min: number, isCap: boolean) {
    this.#slowdown = slowdown;
    this.#min = min;
    this.#isCap = isCap;
  }

  /** Whether calls would be fast enough at this limit, even if the server is already doing all that it can. */
  allows(limit: number): boolean {
    const latest = this.#latest;
    if (!latest || this.#test.length > 0) return !latest;
    // At a small limit even one step is a large share, so it may be tried unless calls have begun to slow down.
    const isUnslowed = latest.mean < this.#allowed / Math.sqrt(this.#slowdown);
    return limit <= Math.max(this.#highestBy(latest), isUnslowed ? latest.limit + 1 : 0);
  }

  /** The limit was cut for another reason, which ends any test. */
  restart(): void {
    this.#test = [];
    this.#round = this.#latest = undefined;
  }

  /** A call has succeeded after so many ms. Gives the limit to move to, if any. */
  add(ms: number, amount: number, limit: number, now: number): number | undefined {
    if (now >= this.#movedAt && now < this.#movedAt + this.#settlesIn) return undefined;
    this.#round ??= new CallTimes(limit, this.#latest, now);
    const round = this.#round;
    round.add(ms, amount);
    if (!round.isEnough(now)) return undefined;
    [this.#round, this.#latest] = [undefined, round];
    const isFastEnough = round.mean - round.error <= this.#allowed && now < this.#staleAt;
    if (isFastEnough && this.#test.length === 0) return undefined;
    const next = this.#goOn(round, isFastEnough, now);
    [this.#movedAt, this.#settlesIn] = [now, round.longest];
    return next;
  }

  /** Takes a round into the test, and gives the next limit. */
  #goOn(round: CallTimes, isFastEnough: boolean, now: number): number {
    const before = this.#test.at(-1);
    const test = [...this.#test, round];
    const gain = before ? before.mean - round.mean - 1.5 * Math.hypot(before.error, round.error) : Infinity;
    const isLowLoad = round.limit <= this.#min || gain <= 0 || round.mean >= FASTER * (before?.mean ?? Infinity);
    this.#test = isLowLoad || isFastEnough ? [] : test;
    // Halving a cap that is not used up would test nothing.
    if (this.#test.length > 0) return Math.min(round.limit, this.#isCap ? round.load(now) : Infinity) / 2;
    if (isLowLoad) {
      this.#allowed = this.#slowdown * (round.mean + round.error);
      this.#staleAt = now + TESTS_APART * (before ? now - this.#movedAt : round.mean);
    }
    const limitBy = (each: CallTimes): number => Math.min(each.limit, this.#highestBy(each));
    this.#latest = test.reduce((best, each) => (limitBy(each) > limitBy(best) ? each : best));
    return limitBy(this.#latest);
  }

  #highestBy({ limit, mean, error }: CallTimes): number {
    return mean > error ? (limit * this.#allowed) / (mean - error) : Infinity;
  }
}
