import type { Work } from '../../limits/key-gates.js';
import type { Amounts } from '../../policies/policy.js';
import { until } from '../../time/clock.js';
import type { Reading } from '../reading/reading.js';
import { Backoff } from './backoff.js';
import { CoarseWindow } from './coarse-window.js';
import { EvenPace } from './even-pace.js';
import { Fading } from './fading.js';
import { QuickRefill } from './quick-refill.js';
import { RefillClaim } from './refill-claim.js';
import { Sharing } from './sharing.js';
import { type Place, UnknownCost } from './unknown-cost.js';

/** The longest that an empty quota is left alone on a guess. */
const LONGEST_GUESS = 60_000;

/** What a quota's model needs to know of a request. */
export interface Sent extends Place {
  readonly cost: Amounts;
}

/**
 * For a server that reports a quota in its headers. It holds what is believed of that quota. Told that 5 of 100 remain
 * for 30 s, with two requests still in flight, it lets three more go and makes the next wait for the reset.
 */
export class QuotaModel {
  reading: Reading = {};
  resetAt = -Infinity;
  /** The server refused, and said not to come back before this. */
  closedUntil = -Infinity;
  /** The latest of the unanswered requests. */
  latest: Sent | undefined = undefined;
  readonly #backoff = new Backoff();
  readonly #claim = new RefillClaim();
  readonly #coarse = new CoarseWindow();
  readonly #even = new EvenPace();
  readonly #fading = new Fading();
  readonly #quick = new QuickRefill();
  readonly #sharing = new Sharing();
  readonly #unknown = new UnknownCost();
  /** The sum of the given costs in flight. */
  #givenInFlight = 0;
  #level = 0;
  /** The most that has been seen to remain. It stands for the limit if the server states none. */
  #mostSeen = 0;
  /** What the quota gains in a ms. */
  #rate = 0;
  /** When the reading arrived. A request sent after that has certainly seen a later state. */
  #readAt = -Infinity;
  #readSentAt = -Infinity;
  /**
   * For how long an empty quota is left alone if the server names no reset. That is as long as it last stayed empty.
   */
  #emptyFor = 1000;
  #acceptedAt = -Infinity;

  /** The sum of the unanswered requests. */
  get inFlight(): number {
    return this.#givenInFlight + this.#unknown.inFlight * this.#unknown.mean;
  }

  /** Whether the quota has refused for so long, whatever waits it named, that it is not expected to open. */
  get staysClosed(): boolean {
    return this.#backoff.staysClosed;
  }

  /** What the cost has in the quota's unit, if anything. */
  givenIn(cost: Amounts): number | undefined {
    const { name = '', unit = 'calls' } = this.reading;
    const common = unit.includes('tokens') && !unit.includes('output') ? 'tokens' : unit;
    return Object.hasOwn(cost, name) ? cost[name] : Object.hasOwn(cost, common) ? cost[common] : undefined;
  }

  amountOf(cost: Amounts): number {
    return this.givenIn(cost) ?? this.#unknown.mean;
  }

  /** What must remain for a request to be sure of room. */
  roomFor(cost: Amounts): number {
    return this.givenIn(cost) ?? this.#unknown.room;
  }

  /** A request is counted as in flight, or with -1 no longer. */
  count(cost: Amounts, sign: 1 | -1): void {
    const given = this.givenIn(cost);
    if (given === undefined) this.#unknown.inFlight = Math.max(0, this.#unknown.inFlight + sign);
    const sum = this.#givenInFlight + sign * (given ?? 0);
    this.#givenInFlight = sum > 1e-6 ? sum : 0;
  }

  /** Whether the reading of an accepted request cannot be of this quota: within a window, what remains only falls. */
  contradicts({ remaining = 0, resetMs }: Reading, { sentAt }: Sent, now: number): boolean {
    const rounding = this.reading.isCoarse ? 2000 : 1000;
    if (resetMs === undefined || this.#rate > 0 || now >= this.resetAt - rounding) return false;
    const endsElsewhere = now + resetMs < this.resetAt - 2 * rounding || sentAt + resetMs > this.resetAt + 2 * rounding;
    return (endsElsewhere && now - sentAt < 1000) || (sentAt >= this.#readAt && remaining >= this.#level);
  }

  /** Takes in a reading, which must have a `remaining`. A refused request has spent nothing. */
  read(given: Reading, sent: Sent, isRefused: boolean, now: number): void {
    const { cost, sentAt } = sent;
    const reading = this.#claim.checked(given);
    const { remaining = 0, limit = Infinity, refills } = reading;
    if (this.reading.refills && !refills) [this.#rate, this.reading] = [0, { ...this.reading, refills }];
    const isFirst = this.#readAt === -Infinity;
    if (isFirst) this.reading = reading;
    const isGiven = this.givenIn(cost) !== undefined;
    const amount = isRefused ? 0 : this.amountOf(cost);
    this.#mostSeen = Math.max(this.#mostSeen, remaining + amount);
    const isOver = now >= this.resetAt || (!refills && sentAt + (reading.resetMs ?? 0) > this.resetAt + 2500);
    const believed = this.#levelAt(now);
    const acceptedBefore = this.#acceptedAt;
    if (isRefused) {
      this.#wasWrong(sentAt);
      this.#even.refused(reading, this.amountOf(cost) || 1, sentAt, now);
      if (!refills) this.#quick.refused(reading, this.amountOf(cost), now);
    } else {
      this.#acceptedAt = now;
      this.#even.accepted(reading, amount, sentAt, this.#emptyFor, now);
      if (!isGiven) this.#unknown.accepted(reading, sent, this.#even.length.ms);
      this.#fading.accepted(reading, amount);
      if (!refills) this.#quick.accepted(reading, amount, sentAt, this.inFlight, now);
    }
    if (refills && !isRefused) this.#sharing.accepted();
    else if (refills && sentAt >= this.#readAt && remaining < believed - 0.5) this.#sharing.missed();
    // Responses overtake each other, so one that may be older never raises what remains.
    if (sentAt < this.#readAt && remaining >= believed) {
      if (isGiven) this.#sharing.add(amount, -amount, this.inFlight);
      return;
    }
    const gained = this.#rate * (sentAt - this.#readSentAt);
    const isComparable = refills ? !isFirst && remaining < limit / 2 : !isOver;
    if (isComparable && isGiven)
      this.#sharing.add(amount, Math.min(limit, this.#level + gained) - amount - remaining, this.inFlight);

    if (!refills && !isOver && sentAt >= this.#readAt)
      this.#rate = this.#fading.checkRate(this.#rate, remaining, this.resetAt, now);

    // A server that rounds down says 0 before it is time.
    const stated = reading.resetMs || (reading.resetMs === 0 && remaining >= 1 ? 0 : this.#emptyFor);
    const wasFull = remaining + amount >= limit;
    const resetMs = reading.isCoarse && !refills && !isRefused ? this.#coarse.shorten(stated, wasFull) : stated;
    if (refills)
      this.#rate =
        reading.resetMs && limit < Infinity
          ? Math.max(0, limit - remaining) / resetMs / 2 ** this.#sharing.halvings
          : 0;
    else if (isOver) this.#rate = isFirst || isRefused ? 0 : this.#fading.guessRate(reading, amount);
    if (isOver) this.#fading.begin(remaining, sentAt);
    const isSameWindow = !isOver && !refills && reading.resetMs !== undefined && (remaining < believed || gained > 0);
    // Resets are rounded up, so the soonest one for a window is the truest.
    this.resetAt = isSameWindow ? Math.min(this.resetAt, now + resetMs) : now + resetMs;
    if (this.#fading.slides && isOver && !wasFull && acceptedBefore + resetMs > now)
      this.resetAt = acceptedBefore + resetMs;
    this.reading = reading;
    this.#level = remaining;
    this.#readAt = now;
    this.#readSentAt = sentAt;
  }

  /** A request ended without a reading, and may have been counted. */
  spend(cost: Amounts): void {
    this.#level -= this.amountOf(cost);
  }

  /** The server refused for lack of this quota, and may have said for how long. */
  refused(sentAt: number, wait: number | undefined, now: number): void {
    // The pauses grow, up to a silence that empties any window.
    const pause = this.#backoff.refused(sentAt, this.#acceptedAt, now);
    const silence = 2 * Math.max(this.#even.length.ms, this.reading.resetMs ?? 0, this.#emptyFor);
    if (pause > 0) this.closedUntil = Math.max(this.closedUntil, now + Math.min(pause, silence));
    if (wait !== undefined) this.#close(now + wait);
  }

  /**
   * The ms until `cost` fits beside what is in flight, and leaves this `share` unused. Past the reset it is `Infinity`:
   * only a reading can tell.
   */
  waitFor(cost: Amounts, now: number, inFlight = this.inFlight, share = 0): number {
    const closed = until(this.closedUntil, now);
    if (closed > 0) return closed;
    const { limit = Infinity, refills } = this.reading;
    // Even a request that costs nothing needs something left. One that costs more than the limit goes when the quota is
    // full.
    const amount = Math.min(this.roomFor(cost) || 1, Math.max(limit, 1));
    // Other clients send too, on readings as old as ours, and our count of them is rough. So we stay well below our
    // share.
    const sharers = this.#sharers;
    const size = limit < Infinity ? limit : this.#mostSeen;
    const reserve = Math.max(0, Math.min(share * size, size - amount));
    const needed =
      reserve +
      Math.min(amount * sharers, Math.max(amount, limit * (refills ? 0.8 : 0.5))) +
      inFlight * (1 + 3 * (sharers - 1));
    const shortfall = needed - this.#levelAt(now);
    if (shortfall <= 1e-9 || until(this.refilledAt, now) === 0) return 0;
    const untilReset = until(Math.min(this.resetAt, this.refilledAt), now);
    if (untilReset === 0) return Infinity;
    return Math.min(
      needed > limit ? Infinity : shortfall / this.#rate,
      untilReset,
      this.#untilTurn(amount + inFlight, reserve, now),
    );
  }

  /** When another request may follow a probe that left at `sentAt` and is unanswered: at the quota's mean rate. */
  nextProbeAt(sentAt: number): number {
    return Math.min(this.#even.dueAt, sentAt + LONGEST_GUESS);
  }

  /** A request leaves. If it must leave a `share` unused, it takes that much more of each even pace's time. */
  sent(cost: Amounts, share: number, now: number): void {
    const amount = this.amountOf(cost) / (1 - share);
    this.#quick.sent(amount, now);
    this.#even.sent(this.#sharers * amount, now);
  }

  /** When a request may go whatever is believed to remain, because the readings are too late or too coarse. */
  get refilledAt(): number {
    return Math.min(this.#even.nextAt, this.#isShared ? Infinity : this.#quick.nextAt);
  }

  /** What could be spent now. */
  remaining(now: number): number | undefined {
    const isKnown = now < this.resetAt || this.#rate > 0;
    return isKnown ? Math.max(0, Math.floor(this.#levelAt(now) - this.inFlight)) : undefined;
  }

  /** About how many ms it takes to let the work through. NaN if that cannot be told. */
  timeFor({ count, total }: Work, now: number): number {
    const { name = '', unit = 'calls', limit = Number.NaN, refills } = this.reading;
    const given = [name, unit, 'tokens'].map((each) => this.givenIn({ [each]: total(each) })).find(Boolean);
    const left = now < this.resetAt || refills ? this.#levelAt(now) : limit;
    const shortfall = (this.inFlight + (given ?? count * this.#unknown.mean)) * this.#sharers - left;
    if (shortfall <= 0) return 0;
    const { ms } = this.#even.length;
    if (refills) return (shortfall * ms) / limit;
    return (until(this.resetAt, now) || ms) + (Math.ceil(shortfall / limit) - 1) * ms;
  }

  get #sharers(): number {
    return this.#sharing.clients(this.inFlight);
  }

  /**
   * Whether other clients use the quota too. A little unexplained spending may be our own miscount, so that is not
   * enough.
   */
  get #isShared(): boolean {
    return this.#sharers >= 1.5;
  }

  #close(time: number): void {
    this.closedUntil = Math.max(this.closedUntil, time);
    this.#quick.closed(time, this.#readAt);
    if (!this.reading.refills) this.resetAt = this.closedUntil;
    if (this.reading.resetMs !== undefined || this.#isShared) return;
    // The quota is known to have been empty since the last accepted request only if it was tried as soon as the last
    // guess ran out.
    const wasWatched = this.#readAt - this.#acceptedAt < 2 * this.#emptyFor;
    this.#emptyFor = Math.min(time - (wasWatched ? this.#acceptedAt : this.#readAt), LONGEST_GUESS);
  }

  /**
   * The ms until the share of the refill that we claim in any case covers `amount`, however far we give way to others.
   */
  #untilTurn(amount: number, reserve: number, now: number): number {
    if (!this.reading.refills || this.#rate === 0) return Infinity;
    const { halvings, leastShare } = this.#sharing;
    return until(this.#readAt + (amount / leastShare + reserve - this.#level) / (this.#rate * 2 ** halvings), now);
  }

  /** A refusal ends whichever guess may have led to it. */
  #wasWrong(sentAt: number): void {
    if (this.#rate > 0 && !this.reading.refills) {
      this.#fading.wasWrong();
      this.#rate = 0;
    } else if (sentAt >= this.resetAt) this.#coarse.wasWrong();
  }

  #levelAt(now: number): number {
    const { limit = Infinity, refills } = this.reading;
    if (this.#rate === 0) return this.#level;
    const filledUntil = refills ? now : Math.min(now, this.resetAt);
    return Math.min(limit, this.#level + this.#rate * Math.max(0, filledUntil - this.#readAt));
  }
}
