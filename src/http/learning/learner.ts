import { type Answer, GO, waitFor } from '../../limits/answer.js';
import { timeUnderCap } from '../../limits/eta.js';
import type { Turn, Work } from '../../limits/key-gates.js';
import { ONE_CALL } from '../../policies/cost.js';
import type { Amounts } from '../../policies/policy.js';
import type { Charge } from '../../task/charge.js';
import { EndCharge } from '../../task/end-charge.js';
import type { LimitSnapshot } from '../../task/events.js';
import type { Spec } from '../../task/spec.js';
import { now as clock, until, wentBack } from '../../time/clock.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';
import type { Trial } from './history.js';
import { type Lesson, LessonNews, snapshotOf } from './lessons.js';
import { Pace } from './pace.js';
import type { Sent } from './quota-model.js';
import { type KnownQuota, Quotas } from './quotas.js';
import type { Route } from './routes.js';
import type { Suspicion } from './suspicion.js';

/** How long an idle key's lessons are kept at least. */
const MEMORY = 60_000;
/** A shorter wait for a quota is not worth a probe or a place out of line. */
const LONG_WAIT = 1000;
/** Stands for a task that is no request, as in `estimate`. */
const ANY_ROUTE: Route = [''];

/** One attempt, from its start until it is answered or given up. */
export interface Flight extends Sent {
  readonly learner: Learner;
  route: Route;
  readonly trial: Trial;
  /** The request's refusal may be its own trouble, and says nothing of the server. */
  isSuspect: boolean;
  readonly trip: Trip;
  /** The quotas that it is counted against. */
  quotas: readonly KnownQuota[];
  /** A quota's reading has counted the request already, though its function goes on. */
  isRead?: boolean;
  /** It was refused by a quota that is not expected to open. */
  staysClosed?: boolean;
}

/** What the learner knows a request by. */
export interface Trip {
  readonly route: Route;
  /** Its latest attempt, which the learner sets. */
  flight: Flight | undefined;
  readonly suspicion: Suspicion;
}

/**
 * What a refusal is put down to: an empty quota, a cap, a rate, a cost that is larger than a whole quota, or nothing that
 * other requests need wait for.
 */
export type Cause = 'quota' | 'cap' | 'limit' | 'size' | 'chance';

/** What a learner needs of its queue. */
export interface LearnerHost {
  tripOf(task: Spec): Trip | undefined;
  /** The share of each quota that the task must leave unused. */
  shareToLeave(task: Spec): number;
  learned(limit: LimitSnapshot): void;
  readonly startsSlowly: boolean;
  /** How many calls the learner counts as accepted when it begins, or begins anew after a rest. */
  accepted(): number;
  /** The option `maxRetryAfter`. */
  readonly longestWait: number;
  /**
   * Whether the server is down for long. `Health` then holds calls no longer, so the pace must not hold them either.
   */
  isDownForLong(task: Spec, now: number): boolean;
  /** With `shared`: the request has found a quota empty for so many ms, which counts all routes unless it `isOfGroup`. */
  readonly store: ((trip: Trip, isOfGroup: boolean, ms: number) => void) | undefined;
}

/**
 * The lessons of one key, or of one party at it, for any server. It follows the quotas that the server reports, and
 * leaves to a `Pace` the refusals that they do not explain. Told that 3 of 100 calls remain for 40 s, it sends three
 * and waits.
 *
 * The learner's parts use these words:
 * - A *closing* is a time in which the server refuses everything, as a full window does. It ends with an *opening*.
 * - A *probe* is a request that is sent alone during a closing, to see whether the server has opened.
 * - A *round* is the probes that follow one pause of a closing.
 * - A *cycle* runs from one opening to the next. Its calls, divided by its length, are the server's rate.
 * - A *calm* is a run of accepted requests that is too long to be luck, given how many were refused before.
 * - A refusal is put down to *chance* while nothing shows that a slower pace would have avoided it.
 */
export class Learner {
  pace: Pace;
  #quotas = new Quotas();
  readonly #flights = new Set<Flight>();
  readonly #host: LearnerHost;
  readonly #news: LessonNews;
  #lastUse = -Infinity;
  /** A request has been told to wait until this time, so the key is not idle before it. */
  #awaitedUntil = -Infinity;
  #sent = 0;
  /** What the pace has been told of. A bare 503, with no stated wait, may have been the fault of its item. */
  #refusals: 'none' | 'bare 503s' | 'others' = 'none';

  constructor(host: LearnerHost) {
    this.#host = host;
    this.#news = new LessonNews(host.learned);
    this.pace = new Pace(host.startsSlowly, host.accepted());
  }

  /** Whether its quotas have shown that they count all routes. */
  get isUndivided(): boolean {
    return this.#quotas.routes.isUndivided;
  }

  /** Whether a request has run for longer than a refusal would, so that the server is at work and may be at its cap. */
  isServing(now: number): boolean {
    const [oldest] = this.#flights;
    return oldest !== undefined && now - oldest.sentAt > this.pace.start.patience;
  }

  /** For how many ms a limit that it knows of may keep the server from accepting anything. */
  get longestCycle(): number {
    return Math.max(2 * this.pace.cycleLength, this.#quotas.resetAt - this.pace.acceptedAt);
  }

  list(): LimitSnapshot[] {
    this.#forgetIfStale(clock());
    return [...this.pace.lessons, ...this.#quotas.latest].map(snapshotOf);
  }

  reset(now: number): void {
    this.pace = new Pace(this.#host.startsSlowly, this.#host.accepted());
    this.#quotas = new Quotas();
    this.#flights.clear();
    this.#refusals = 'none';
    this.#lastUse = this.#awaitedUntil = now;
  }

  /** The server's 503s have turned out to be for bad items, so a pace that rests on them alone is dropped. */
  forget503s(): void {
    if (this.#refusals !== 'bare 503s') return;
    this.#refusals = 'none';
    this.pace = new Pace(false);
  }

  timeFor(work: Work, now: number): number {
    const { cap } = this.pace;
    const underCap = timeUnderCap(work.count, cap - this.#flights.size, cap, work.runTime);
    return Math.max(this.pace.timeFor(work.count, now), underCap, this.#quotas.timeFor(work, now));
  }

  ask(task: Spec, now: number, { leastAside }: Turn): Answer {
    const trip = this.#host.tripOf(task);
    const [ms, lesson] = this.#longestWait(task, trip, now);
    if (ms === 0) return GO;
    const aside = trip && leastAside < Infinity ? until(this.#asideUntil(task, trip, now, leastAside), now) : 0;
    const wait = aside > 0 ? waitFor('task', 'limit', aside) : waitFor('key', 'limit', ms, ms < Infinity);
    // While the learner starts gently or probes, it holds tasks back and has no lesson to show for that.
    return { ...wait, lesson: lesson && (() => snapshotOf(lesson)), leavesReserve: this.#host.shareToLeave(task) > 0 };
  }

  #longestWait(task: Spec, trip: Trip | undefined, now: number): [ms: number, Lesson | undefined] {
    this.#forgetIfStale(now);
    const { quotas, isSure } = this.#quotas.routes.find(trip?.route ?? ANY_ROUTE);
    let longest = trip ? this.pace.waitFor(this.#flights.size, now) : until(this.pace.nextAt, now);
    if (trip?.suspicion.isRetry) longest = Math.max(longest, this.#untilRetry(trip.suspicion, now));
    if (this.#host.isDownForLong(task, now)) longest = 0;
    let binding: Lesson | undefined = this.pace.binding(this.#flights.size);
    for (const quota of quotas) {
      const forAll =
        this.#waitOn(quota, task.cost, isSure, now) ?? (trip ? this.#untilProbe(quota, task.cost, 0, now) : 0);
      const wait = Math.max(forAll, this.#waitForReserve(quota, task, isSure, now));
      if (wait > longest) [longest, binding] = [wait, quota];
    }
    if (trip && longest < Infinity) this.#awaitedUntil = Math.max(this.#awaitedUntil, now + longest);
    return [longest, binding];
  }

  /** A request that waits long for a quota, or for a reason of its own, steps out of line to hold up no other. */
  #asideUntil(task: Spec, trip: Trip, now: number, leastWait: number): number {
    const { quotas, isSure } = this.#quotas.routes.find(trip.route);
    let latest = this.pace.retryAt(trip.suspicion);
    for (const quota of quotas) {
      const wait = this.#waitOn(quota, task.cost, isSure, now) ?? 0;
      // The requests that step aside all come back at one time, so they keep their order.
      const certainWait = Math.min(wait, quota.waitFor(task.cost, now, 0));
      if (quota.asideUntil <= now && certainWait > Math.max(LONG_WAIT, leastWait)) quota.asideUntil = now + certainWait;
      if (wait > 0) latest = Math.max(latest, quota.asideUntil);
      const share = this.#host.shareToLeave(task);
      const forReserve = Math.min(
        this.#waitForReserve(quota, task, isSure, now),
        quota.waitFor(task.cost, now, 0, share),
      );
      if (quota.reservedUntil <= now && forReserve > Math.max(LONG_WAIT, leastWait))
        quota.reservedUntil = now + forReserve;
      if (share > 0 && isSure) latest = Math.max(latest, quota.reservedUntil);
    }
    return latest;
  }

  /** Whether the request goes, alone, only because its route may not draw on a quota that is empty. */
  passesEmptyQuota(task: Spec, now: number): boolean {
    const { quotas, isSure } = this.#quotas.routes.find(this.#host.tripOf(task)?.route ?? ANY_ROUTE);
    return !isSure && quotas.some((quota) => quota.remaining(now) === 0);
  }

  start(task: Spec, at: number, charges: Charge | undefined): Charge | undefined {
    const trip = this.#host.tripOf(task);
    if (!trip) return charges;
    const { quotas } = this.#quotas.routes.find(trip.route);
    const { suspicion } = trip;
    const hasAnotherPassed = suspicion.isRetry && this.#hasPassedSince(suspicion.triedAt, at);
    suspicion.sent(hasAnotherPassed, this.pace, this.passesEmptyQuota(task, at));
    const isSuspect = suspicion.isToBlame;
    const trial = this.pace.sent(suspicion, this.#flights.size, at, !isSuspect);
    suspicion.triedAt = at;
    const flight = {
      learner: this,
      trip,
      route: trip.route,
      cost: task.cost,
      sentAt: at,
      number: this.#sent++,
      trial,
      isSuspect,
      quotas: [],
    };
    this.#lastUse = at;
    trip.flight = flight;
    this.#flights.add(flight);
    this.#count(flight, quotas);
    for (const quota of quotas) quota.sent(task.cost, this.#host.shareToLeave(task), at);
    return new EndCharge(charges, (now) => this.#release(flight, now));
  }

  /** The attempt has ended. If it had no answer, it may have been counted all the same. */
  #release(flight: Flight, now: number): void {
    if (!this.#land(flight, now)) return;
    for (const quota of flight.quotas) quota.spend(flight.cost);
    this.pace.ended(flight.trial, now);
  }

  freshAt(): number {
    return Math.max(this.#lastUse + MEMORY, this.#quotas.resetAt, this.pace.staleAt);
  }

  /** Tells of what is new among the lessons that apply to the flight. Listeners may call back in. */
  announce({ route }: Flight): void {
    for (const lesson of [...this.pace.lessons, ...(this.#quotas.routes.seenAt(route) ?? [])])
      this.#news.review(lesson);
  }

  /** Learns the quotas from a response that does not end its attempt. */
  read(flight: Flight, readings: Reading[], now: number): void {
    this.#read(flight, readings, false, now);
    this.#uncount(flight);
    [flight.quotas, flight.isRead] = [[], true];
    this.announce(flight);
  }

  /** Learns from a response. Gives the cause, if it is a refusal. */
  answered(
    flight: Flight,
    status: number,
    readings: Reading[],
    { refused, wait, failure }: Verdict,
    now: number,
  ): Cause | undefined {
    if (!this.#land(flight, now)) return undefined;
    const { pace } = this;
    const { trial } = flight;
    if (wait !== undefined && wait <= this.#host.longestWait)
      this.#awaitedUntil = Math.max(this.#awaitedUntil, now + wait);
    // An error page without readings does not show that its route has no quota. And a quota that shows only on
    // refusals, as through an SDK that returns plain data, cannot be followed.
    const isBlind = refused && this.#quotas.routes.seenAt(flight.route)?.length === 0;
    const isSilent = isBlind || (readings.length === 0 && (status >= 400 || flight.isRead));
    if (isSilent && status !== 401) for (const quota of flight.quotas) quota.spend(flight.cost);
    const quotas = isSilent ? [] : this.#read(flight, readings, refused, now);

    const lacks = (quota: KnownQuota, index: number): boolean =>
      (readings[index].remaining as number) < Math.max(1, quota.roomFor(flight.cost)) &&
      (wait ?? readings[index].resetMs) !== undefined;
    const isTooLarge = quotas.some(
      (quota) => (quota.givenIn(flight.cost) ?? 0) > Math.max(1, quota.reading.limit ?? Infinity),
    );
    const empty = refused && !isTooLarge ? quotas.filter(lacks) : [];
    for (const quota of empty) quota.refused(flight.sentAt, wait, now);
    flight.staysClosed = empty.some(({ staysClosed }) => staysClosed);
    if (!refused && failure) return void pace.ended(trial, now);
    if (!refused) return void pace.accepted(trial, now);

    const isOwnTrouble = flight.isSuspect && !pace.isOverCap(trial.load);
    const cause = isTooLarge ? 'size' : empty.length > 0 ? 'quota' : isOwnTrouble ? 'chance' : undefined;
    if (!cause && (wait ?? 0) <= this.#host.longestWait) {
      this.#refusals = failure && wait === undefined && this.#refusals !== 'others' ? 'bare 503s' : 'others';
      const isLimit = pace.refused(trial, wait, failure !== undefined, now);
      return trial.isOverCap ? 'cap' : isLimit ? 'limit' : 'chance';
    }
    pace.ended(trial, now);
    return cause ?? 'limit';
  }

  #storeIfEmpty({ trip }: Flight, quotas: KnownQuota[], now: number): void {
    const waits = quotas.map((quota) => (quota.reading.remaining === 0 ? quota.waitFor(ONE_CALL, now, 0) : 0));
    const wait = Math.max(0, ...waits.filter(Number.isFinite));
    if (wait > LONG_WAIT) this.#host.store?.(trip, this.#quotas.routes.isDivided, wait);
  }

  /** The ms that a request waits because of its own refusals. */
  #untilRetry(suspicion: Suspicion, now: number): number {
    const { size } = this.#flights;
    const roomAt = suspicion.isNearlyGivenUp ? this.pace.roomAt(size > 0 && size >= suspicion.load) : -Infinity;
    return until(Math.max(this.pace.retryAt(suspicion), roomAt), now);
  }

  /** Whether a request that left at `time` or later got through. A slow one has, once it has outlasted any refusal. */
  #hasPassedSince(time: number, now: number): boolean {
    if (this.pace.passedAt >= time) return true;
    for (const { sentAt } of this.#flights) if (sentAt >= time) return now - sentAt > this.pace.start.patience;
    return false;
  }

  #read(flight: Flight, readings: Reading[], isRefused: boolean, now: number): KnownQuota[] {
    const quotas = this.#quotas.read(readings, flight, flight.route, isRefused, now);
    if (this.#host.store) this.#storeIfEmpty(flight, quotas, now);
    if (quotas.every((quota) => flight.quotas.includes(quota))) return quotas;
    for (const other of this.#flights) {
      if (!other.isRead) this.#count(other, this.#quotas.routes.find(other.trip.route).quotas);
    }
    return quotas;
  }

  /**
   * The queue drops an idle key, but keeps the one of the tasks without a key. What was learned on a clock that has been
   * swapped for an earlier one, as when fake timers end, is forgotten too.
   */
  #forgetIfStale(at: number): void {
    const isIdle = this.#flights.size === 0 && at > Math.max(this.#awaitedUntil, this.pace.nextAt) + MEMORY;
    if ((isIdle && at > this.freshAt()) || wentBack(this.#lastUse, at) > 0) this.reset(at);
  }

  /**
   * The ms to wait for the quota. It is undefined where only a probe can tell: after a reset, for a very long wait, or
   * if the request may not draw on this quota at all.
   */
  #waitOn(quota: KnownQuota, cost: Amounts, isSure: boolean, now: number): number | undefined {
    const wait = Math.max(quota.waitFor(cost, now), until(quota.asideUntil, now));
    return wait === Infinity || wait > (isSure ? this.#host.longestWait : LONG_WAIT) ? undefined : wait;
  }

  /**
   * The ms until the task fits beside the reserve. A long wait is not probed, since the server would accept each probe,
   * and the probes would use the reserve up.
   */
  #waitForReserve(quota: KnownQuota, task: Spec, isSure: boolean, now: number): number {
    const share = this.#host.shareToLeave(task);
    if (share === 0) return 0;
    const wait = Math.max(quota.waitFor(task.cost, now, quota.inFlight, share), until(quota.reservedUntil, now));
    return wait === Infinity || (!isSure && wait > LONG_WAIT) ? this.#untilProbe(quota, task.cost, share, now) : wait;
  }

  /**
   * The ms until the next probe of the quota. One goes at a time, and another only if that stays unanswered for long.
   */
  #untilProbe(quota: KnownQuota, cost: Amounts, share: number, now: number): number {
    if (!quota.latest) return 0;
    const { sentAt } = quota.latest;
    const isPastReset = quota.waitFor(cost, now, quota.inFlight, share) === Infinity;
    const lateAt = Math.max(sentAt + this.pace.start.patience, isPastReset ? quota.nextProbeAt(sentAt) : sentAt);
    return until(Math.min(lateAt, quota.refilledAt), now);
  }

  /** Counts the flight against the quotas that its route is now taken to draw on. */
  #count(flight: Flight, quotas: readonly KnownQuota[]): void {
    this.#uncount(flight);
    flight.quotas = quotas;
    for (const quota of quotas) {
      quota.count(flight.cost, 1);
      quota.latest = flight;
    }
  }

  #uncount(flight: Flight): void {
    for (const quota of flight.quotas) {
      quota.count(flight.cost, -1);
      if (quota.latest === flight) quota.latest = undefined;
    }
  }

  #land(flight: Flight, now: number): boolean {
    if (!this.#flights.delete(flight)) return false;
    this.#uncount(flight);
    this.#lastUse = now;
    return true;
  }
}
