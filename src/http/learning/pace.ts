import { until } from '../../time/clock.js';

/** Refusals come fast, so a request that has run for this many ms was probably accepted. */
const PATIENCE = 1000;
/** Once a refusal has been timed, a little more than its time will do, but no less than this. */
const LEAST_PATIENCE = 200;
/** How many may be on their way after the first answer, and how many more for each that was accepted. */
const FIRST_WINDOW = 3;
const GROWTH = 1 / 3;
/** A closed server is tried again after this share of the time for which it has been closed, and no sooner than this. */
const BACKOFF = 0.4;
const FIRST_PAUSE = 200;
/** The longest that it pauses only to let one request's share of time go by, or to give way to other clients. */
const LONGEST_TURN = 4000;
/** The weight of the earlier cycles beside the latest. Where clients compete, one cycle is mostly luck. */
const MEMORY = 1 / 3;
/** The share of the measured rate to begin a cycle with. */
const CAUTION = 0.95;
/** The rate grows e-fold in no fewer requests, ms or stated waits than these: a long wait makes a refusal dear. */
const SPEED_UP_CALLS = 60;
const SPEED_UP_TIME = 5000;
const SPEED_UP_WAITS = 25;
/** Lateness that is made up for, since timers count whole ms. */
const CATCH_UP = 5;

/** So many requests of a cycle had been sent before this time. */
const NO_MARK = { count: 0, at: -Infinity };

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
  #slowestRefusal = 0;
  #last = { count: 0, length: 0 };
  /** Of this cycle. Idle time moves `#began` forward, since it says nothing about the server. */
  #openedAt = -Infinity;
  #began: number | undefined;
  #count = 0;
  /** Set whenever the count has doubled. The older one is where the later half or more of the cycle began. */
  #marks = [NO_MARK, NO_MARK];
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
    if (this.#count >= 2 * this.#marks[1].count) this.#marks = [this.#marks[1], { count: this.#count, at: now }];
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
    this.#slowestRefusal = Math.max(this.#slowestRefusal, now - sentAt);
    this.patience = Math.max(LEAST_PATIENCE, Math.min(1.5 * this.#slowestRefusal, 10 * PATIENCE));
    if (sentAt < this.#openedAt) return;
    if (this.closedAt === undefined) {
      // A rate that has long been outrun was no limit.
      if (this.#count > 4 * Math.max(this.#last.count, this.#speedUpCalls())) this.#closings = 0;
      this.closedAt = now;
      this.#closings++;
    } else if (sentAt < this.closedAt && wait === undefined) return;
    this.#stated = wait ?? 0;
    const closedFor = now - this.closedAt;
    // Refused again at the time that was stated, it has lost a race with other clients, and would lose more of them.
    const giveWay = this.#last.count > 0 && sentAt >= this.closedAt ? Math.min(BACKOFF * closedFor, LONGEST_TURN) : 0;
    const pause = wait === undefined ? this.#pause(closedFor, now) : Math.max(wait, giveWay);
    this.nextAt = Math.max(this.nextAt, now + pause);
  }

  #pause(closedFor: number, now: number): number {
    const { count, length } = this.#last;
    if (count === 0) return Math.max(FIRST_PAUSE, BACKOFF * closedFor);
    // Halfway to where the last cycle's rate would have it open, in case that rate is too low.
    const expected = (this.#began as number) + length * Math.min(1, this.#count / count) - now;
    return Math.max(Math.min(length / count, LONGEST_TURN), BACKOFF * closedFor, expected / 2, FIRST_PAUSE / 4);
  }

  /** The request that was sent `at` got through, and is the first of a new cycle. */
  #open(at: number): void {
    if (this.#count > 1) this.#measure(this.#count - 1, at);
    this.#marks = [NO_MARK, NO_MARK];
    this.#openedAt = this.#began = at;
    this.#count = this.#confirmed = 1;
    this.closedAt = undefined;
    this.#isProbing = false;
    this.nextAt = at + this.#gap();
  }

  /** A cycle of `count` requests has ended `at`. */
  #measure(count: number, at: number): void {
    const began = this.#began as number;
    // Stated waits are rounded up to seconds, which is no part of the server's rate.
    const end = at - Math.min(this.#stated, 1000, ((this.closedAt as number) - began) / 2);
    // Nor is a gentle start, so the later part of the cycle counts alone if it was faster.
    const [later] = this.#marks;
    const isTelling = count > later.count + 10 && end > later.at;
    const length = Math.min(end - began, isTelling ? ((end - later.at) * count) / (count - later.count) : Infinity);
    const last = this.#last;
    // One poor cycle is more likely an outage, or a wait that was overstated, than a new limit.
    const least = length >= 0.9 * last.length ? 0.8 * last.count : 0;
    // An earlier rate that is ten times as high was a bucket's burst.
    const kept = this.#isPaced && last.count / last.length < (10 * count) / length ? MEMORY : 0;
    const blend = (earlier: number, latest: number): number => kept * earlier + (1 - kept) * latest;
    this.#last = { count: blend(last.count, Math.max(count, least)), length: blend(last.length, length) };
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
    return Math.min(12 * count, Math.max(SPEED_UP_CALLS, (time * count) / (length || 1)));
  }

  #gap(): number {
    if (!this.#isPaced || this.closedAt !== undefined) return 0;
    const { count, length } = this.#last;
    return length / count / CAUTION / Math.exp((this.#count / this.#speedUpCalls()) ** 2);
  }
}
