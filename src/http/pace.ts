import { until } from '../time/clock.js';

/** Refusals come fast, so a request that has run for this many ms was probably accepted. */
const PATIENCE = 1000;
/** How many may be on their way after the first answer, and how many more for each that was accepted. */
const FIRST_WINDOW = 3;
const GROWTH = 1 / 3;
/** A closed server is tried again after this share of the time for which it has been closed, and no sooner than this. */
const BACKOFF = 0.3;
const FIRST_PAUSE = 200;
/** The share of the measured rate to begin a cycle with. */
const CAUTION = 0.95;
/** The rate grows e-fold in no fewer requests, ms or stated waits than these: a long wait makes a refusal dear. */
const SPEED_UP_CALLS = 60;
const SPEED_UP_TIME = 3000;
const SPEED_UP_WAITS = 25;
/** Lateness that is made up for, since timers count whole ms. */
const CATCH_UP = 5;

/**
 * How fast to go where the server has not said. A server is open or closed:
 *
 * - While it is open, more and more requests may be on their way, as in TCP's slow start.
 * - A refusal closes it. One request at a time then tries it, at growing pauses, and the first to get through opens it.
 * - From one opening to the next is a cycle, whose requests and length give the server's rate, however it counts.
 *   One closing may be chance. From the second on, a cycle starts at that rate and speeds up until it is refused again.
 */
export class Pace {
  /** When a request last got through. */
  acceptedAt = -Infinity;
  /** Undefined while the server is open. */
  closedAt: number | undefined = undefined;
  /** No request goes before this. */
  nextAt = -Infinity;
  patience = PATIENCE;
  #ramps: boolean;
  #closings = 0;
  #last = { count: 0, length: 0 };
  /** Of this cycle. Idle time moves `#began` forward, since it says nothing about the server. */
  #openedAt = -Infinity;
  #began: number | undefined;
  #count = 0;
  #confirmed = 0;
  #sentAt = -Infinity;
  #activeAt = -Infinity;
  #isProbing = false;
  /** The last wait that the server stated, or 0. */
  #stated = 0;

  /** Without `ramps`, it holds nothing back until the first refusal. */
  constructor(ramps: boolean) {
    this.#ramps = ramps;
  }

  /** When what it has learned stops mattering. */
  get staleAt(): number {
    return Math.max(this.nextAt, this.#activeAt + this.#last.length);
  }

  waitFor(inFlight: number, now: number): number {
    const window = this.#window();
    const isFull = this.closedAt === undefined ? inFlight >= window : this.#isProbing;
    return until(Math.max(this.nextAt, isFull ? this.#sentAt + this.patience / window : -Infinity), now);
  }

  /** `inFlight` is without this one. */
  sent(inFlight: number, now: number): void {
    this.#began ??= now;
    const idle = now - Math.max(this.#activeAt, this.nextAt);
    if (inFlight === 0 && idle > PATIENCE && idle < Infinity) this.#began += idle;
    // It goes although others are unanswered, because they have run for long enough to count as accepted.
    if (this.#isProbing) this.#open(this.#sentAt);
    else if (this.closedAt === undefined && inFlight >= this.#window()) this.#confirmed++;
    this.#isProbing = this.closedAt !== undefined;
    this.#count++;
    this.#sentAt = this.#activeAt = now;
    this.nextAt = Math.max(this.nextAt, now - CATCH_UP) + this.#gap();
  }

  accepted(sentAt: number, now: number): void {
    this.acceptedAt = this.#activeAt = now;
    if (this.closedAt === undefined) this.#confirmed++;
    else if (this.#isProbing && sentAt >= this.#sentAt) this.#open(sentAt);
  }

  /** The request tells nothing: it failed, or a reported quota explains its refusal. */
  ended(sentAt: number, now: number): void {
    this.#activeAt = now;
    if (sentAt >= this.#sentAt) this.#isProbing = false;
    if (sentAt >= this.#openedAt) this.#count--;
  }

  /** `wait` is the server's own word on when to come back. */
  refused(sentAt: number, wait: number | undefined, now: number): void {
    this.ended(sentAt, now);
    this.#ramps = true;
    this.patience = Math.max(this.patience, Math.min(2 * (now - sentAt), 10 * PATIENCE));
    if (sentAt < this.#openedAt) return;
    if (this.closedAt === undefined) {
      // A rate that has long been outrun was no limit.
      if (this.#count > 4 * Math.max(this.#last.count, this.#speedUpCalls())) this.#closings = 0;
      this.closedAt = now;
      this.#closings++;
    } else if (sentAt < this.closedAt && wait === undefined) return;
    this.#stated = wait ?? 0;
    this.nextAt = Math.max(this.nextAt, now + (wait ?? this.#pause(now - this.closedAt, now)));
  }

  #pause(closedFor: number, now: number): number {
    const { count, length } = this.#last;
    if (count === 0) return Math.max(FIRST_PAUSE, BACKOFF * closedFor);
    // Halfway to where the last cycle's rate would have it open, in case that rate is too low.
    const expected = (this.#began as number) + length * Math.min(1, this.#count / count) - now;
    return Math.max(Math.min(length / count, FIRST_PAUSE * 10), BACKOFF * closedFor, expected / 2, FIRST_PAUSE / 4);
  }

  /** The request that was sent `at` got through, and is the first of a new cycle. */
  #open(at: number): void {
    const count = this.#count - 1;
    const began = this.#began as number;
    // Stated waits are rounded up to seconds, which is no part of the server's rate.
    const length = at - began - Math.min(this.#stated, 1000, ((this.closedAt as number) - began) / 2);
    // One poor cycle is more likely an outage, or a wait that was overstated, than a new limit.
    const least = length >= 0.9 * this.#last.length ? 0.8 * this.#last.count : 0;
    if (count > 0) this.#last = { count: Math.max(count, least), length };
    this.#openedAt = this.#began = at;
    this.#count = this.#confirmed = 1;
    this.closedAt = undefined;
    this.#isProbing = false;
    this.nextAt = at + this.#gap();
  }

  get #isPaced(): boolean {
    return this.#closings > 1 && this.#last.count > 0;
  }

  /** How many requests may be on their way. Few where the last cycle ended, since they may all be refused. */
  #window(): number {
    if (!this.#ramps) return Infinity;
    if (this.closedAt !== undefined || this.#confirmed === 0) return 1;
    const { count, length } = this.#last;
    const room = count > 0 ? Math.min(this.#confirmed, Math.abs(this.#count - count)) : this.#confirmed;
    return FIRST_WINDOW + Math.floor(GROWTH * room) + (this.#isPaced ? (PATIENCE * count) / length : 0);
  }

  /** A rate that was measured on few requests is left behind sooner. */
  #speedUpCalls(): number {
    const { count, length } = this.#last;
    const time = Math.max(SPEED_UP_TIME, SPEED_UP_WAITS * this.#stated);
    return Math.min(8 * count, Math.max(SPEED_UP_CALLS, (time * count) / (length || 1)));
  }

  #gap(): number {
    if (!this.#isPaced || this.closedAt !== undefined) return 0;
    const { count, length } = this.#last;
    return length / count / CAUTION / Math.exp((this.#count / this.#speedUpCalls()) ** 2);
  }
}
