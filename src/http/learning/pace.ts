import { until } from '../../time/clock.js';
import { PAUSE } from '../health/outage.js';
import { LONGEST_PAUSE } from './backoff.js';
import { Cap } from './cap.js';
import { Closing } from './closing.js';
import { History, LITTLE_CHANCE, type Past, type Trial } from './history.js';
import { LoneRefusals } from './lone-refusals.js';
import { Rate } from './rate.js';
import { SlowStart } from './slow-start.js';
import { StatedWaits } from './stated-waits.js';

/** A request that left up to so many ms late does not put off the next, since timers count whole ms. */
const CATCH_UP = 5;
/** A server that asks for a longer wait than this has a limit in mind. */
const LONG_WAIT = 2000;
const LONGEST_WINDOW_OF_503 = 60_000;

/** A rate that has held nothing back for so many ms and two cycles is measured afresh. */
const UNUSED_RATE = 300_000;

/** After this many ms with nothing to send, the time says nothing about the server. */
const IDLE = 1000;
/**
 * Above the first share of refusals, chance is an established cause. Above the second, a slower pace is worth a try.
 */
const SOME_CHANCE = 0.12;
const MUCH_CHANCE = 0.33;
/**
 * Above this share of refusals, waits that seem worked out are put down to a rate. Below it, a wrong guess would cost
 * more than the refusals do.
 */
const FREQUENT = 0.2;

/**
 * The pace for a server that does not report its limits. If it takes 20 calls a second, two closings give that rate,
 * and calls then go about 53 ms apart.
 *
 * A refusal may come from a rate, a cap on calls at once, one bad request, or chance.
 * - It counts as chance until the history of attempts shows otherwise. That request is retried, and nothing slows down.
 * - If refusals come with many calls in flight while others pass, there is a cap.
 * - If they surge, or their stated waits show a rate at work, a closing begins. The cycle that it ends gives the rate.
 * - A request that is refused again and again while others pass is its own trouble.
 *
 * A cap or rate is tested for more room, so one that does not explain the refusals is soon outgrown. Tests are rarer
 * the longer it has held, and the more a refusal costs.
 */
export class Pace {
  /** When a request last got through, and when the latest such request left. */
  acceptedAt = -Infinity;
  passedAt = -Infinity;
  /** No request goes before this. */
  nextAt = -Infinity;
  readonly #history = new History();
  readonly start: SlowStart;
  #rate = new Rate();
  readonly #loneRefusals = new LoneRefusals();
  readonly #waits = new StatedWaits();
  #cap: Cap | undefined;
  #closing: Closing | undefined;
  #lastClosing: Closing | undefined;
  /** No request that the closing has refused goes before this. */
  #retryAt = -Infinity;
  /** When the server was last closed, or the rate held a request back. */
  #limitedAt = Infinity;
  #beganAt = Infinity;
  #openedAt = -Infinity;
  #sentAt = -Infinity;
  #activeAt = -Infinity;
  /** The ms for which the key has been idle in all. The rate's clock leaves those out. */
  #idle: number | undefined;
  /** How many calls must have been accepted before a slower pace is tried again without a closing. */
  #nextTry = 0;

  /** Without `startsSlowly`, it holds nothing back until the server closes. `accepted` calls count as seen already. */
  constructor(startsSlowly: boolean, accepted = 0) {
    this.start = new SlowStart(startsSlowly, accepted);
  }

  get closedAt(): number | undefined {
    return this.#closing?.at;
  }

  get refusedProbes(): number {
    return this.#closing?.refusedProbes ?? 0;
  }

  get isMidRound(): boolean {
    return this.#closing?.isMidRound ?? false;
  }

  get isClosed(): boolean {
    return this.#closing !== undefined;
  }

  get refusedShare(): number {
    return this.#history.refusedShare;
  }

  /** The ms that so many calls take at the rate. NaN while the server refuses and its rate is not known. */
  timeFor(calls: number, now: number): number {
    const { binds, count, isPaced, meanGap, sent } = this.#rate;
    if (binds && !this.#closing?.hasRefusedProbe) return until(this.nextAt, now) + calls * meanGap;
    return this.#closing || (!isPaced && sent < 3 * count) ? Number.NaN : 0;
  }

  get cap(): number {
    return this.#cap?.limit ?? Infinity;
  }

  get cycleLength(): number {
    return this.#rate.length;
  }

  /** When the lessons stop mattering, if no further request comes. */
  get staleAt(): number {
    return Math.max(this.nextAt, this.#activeAt + this.#rate.length);
  }

  get lessons(): (Rate | Cap)[] {
    return [...(this.#rate.binds ? [this.#rate] : []), ...(this.#cap ? [this.#cap] : [])];
  }

  /** The lesson that holds a request back. */
  binding(inFlight: number): Rate | Cap | undefined {
    return this.isOverCap(inFlight) ? this.#cap : this.#rate.binds ? this.#rate : undefined;
  }

  /** Whether a stated wait is for the whole key, although the server has not closed. */
  holdsKey(wait: number | undefined): boolean {
    return this.#waits.holdsKey(wait);
  }

  isOverCap(inFlight: number): boolean {
    return inFlight >= (this.#cap?.limit ?? Infinity);
  }

  /**
   * When the server should have room to spare, for a request that is about to be given up. That is after two turns of
   * the rate with nothing sent. If it `awaitsEnd`, it also waits for two round trips, so that a running call has ended.
   */
  roomAt(awaitsEnd: boolean): number {
    const turn = Math.max(this.#gap(), Math.min(this.#rate.meanGap, LONG_WAIT));
    return this.#sentAt + 2 * Math.max(turn, awaitsEnd ? this.start.roundTrip : 0);
  }

  /** Until when this request must wait, though others may go. */
  retryAt(request: Past): number {
    return this.#closing?.hasRefusedOnlyRetries && this.#closing.hasTried(request) ? this.#retryAt : -Infinity;
  }

  /** Cuts short the pause before the next probe. */
  probeAt(time: number): void {
    this.nextAt = this.#retryAt = time;
  }

  waitFor(inFlight: number, now: number): number {
    if (this.nextAt > now) this.#limitedAt = this.nextAt;
    const window = this.#closing ? 1 : this.start.window(this.#rate);
    const isFull = this.#closing ? this.#closing.probe !== undefined : inFlight >= window;
    // A probe that stays unanswered counts as accepted. The request after it must keep to the rate all the same.
    const unanswered = Math.max(this.start.patience / window, this.#closing ? this.#rate.meanGap : 0);
    const roomAt = isFull ? this.#sentAt + unanswered : -Infinity;
    const testAt = this.isOverCap(inFlight) ? this.#cap?.nextTest(this.#sentAt, this.start.roundTrip) : undefined;
    return until(Math.max(this.nextAt, roomAt, testAt ?? -Infinity), now);
  }

  /** `inFlight` is without this one. The attempt of a suspect request is no evidence. */
  sent({ triedAt, isDoubted }: Past, inFlight: number, now: number, isEvidence: boolean): Trial {
    const { heldUntil } = this.#waits;
    this.#beganAt = Math.min(this.#beganAt, now);
    if (!this.#closing && now - this.#limitedAt > UNUSED_RATE + 2 * this.#rate.length) this.#forgetRate(now);
    const idle = now - Math.max(this.#activeAt, this.nextAt, heldUntil);
    this.#idle = this.#idle === undefined ? now : this.#idle + (inFlight === 0 && idle > IDLE ? idle : 0);
    // This request goes although earlier ones are unanswered. They have run for long enough to count as accepted.
    if (this.#closing?.probe) this.#open(this.#closing, this.#closing.probe, now);
    else if (!this.#closing && inFlight >= this.start.window(this.#rate)) this.start.confirm();
    if (this.isOverCap(inFlight)) this.#cap?.test(now, this.start.patience);

    const isAfterWait = this.#sentAt < heldUntil && now >= heldUntil - 1;
    const trial = {
      triedAt,
      isDoubted,
      sentAt: now,
      load: inFlight,
      isRefused: false,
      isAnswered: false,
      isOverCap: false,
      isAfterWait,
    };
    if (isEvidence) this.#history.add(trial);
    if (this.#closing) this.#closing.probe = trial;
    else this.#loneRefusals.sent();
    this.#rate.add(now - this.#idle);
    this.#sentAt = this.#activeAt = now;
    this.nextAt = Math.max(this.nextAt, now - CATCH_UP) + this.#gap();
    return trial;
  }

  accepted(trial: Trial, now: number): void {
    trial.isAnswered = true;
    this.#waits.accepted(trial.sentAt);
    this.acceptedAt = this.#activeAt = now;
    this.passedAt = Math.max(this.passedAt, trial.sentAt);
    this.start.timeAnswer(now - trial.sentAt);
    if (!this.#closing) this.start.confirm();
    else if (this.#closing.probe === trial) this.#open(this.#closing, trial, now);
  }

  /** The request tells nothing: it failed, or its refusal has a cause of its own. */
  ended(trial: Trial, now: number): void {
    this.#history.remove(trial);
    this.#uncount(trial, now);
  }

  /** `wait` is the server's own word on when to come back. A 503 `mayBeOutage`. True if a limit is to blame. */
  refused(trial: Trial, wait: number | undefined, mayBeOutage: boolean, now: number): boolean {
    this.#uncount(trial, now);
    this.start.timeRefusal(now - trial.sentAt);
    this.#waits.add(wait, trial.sentAt);
    const expectsCalm = this.#rate.binds && this.#lastClosing?.showsLimit === true;
    this.#history.markRefused(trial, expectsCalm, now - this.start.slowestRefusal);
    if (this.#isExplained(trial, wait, now)) {
      this.#noteHold(wait, now);
      return true;
    }
    this.#closing ??= this.#findClosing(trial, wait, now);
    if (!this.#closing) {
      this.#noteHold(wait, now);
      // The server has not counted the refused request, so the next one may have its turn.
      this.nextAt -= this.#gap();
      this.#loneRefusals.add(trial.sentAt);
      return false;
    }
    const guess = this.#closing.refused(trial, wait, now, now - (this.#idle as number));
    const pause = Math.min(guess, Math.max(wait ?? 0, mayBeOutage ? PAUSE.longest : LONGEST_PAUSE));
    this.#closing.mayBeOutage ||= mayBeOutage;
    this.#retryAt = Math.max(this.#retryAt, now + pause);
    this.nextAt = Math.max(this.nextAt, now + (this.#closing.hasRefusedOnlyRetries ? (wait ?? 0) : pause));
    return true;
  }

  /** Whether a cap or an earlier closing accounts for the refusal. */
  #isExplained(trial: Trial, wait: number | undefined, now: number): boolean {
    const history = this.#history;
    const worstLoad = history.worstLoad(trial);
    if (history.chance < SOME_CHANCE) this.#cap?.reviewRise(worstLoad, now, this.start.roundTrip);
    if (this.isOverCap(worstLoad)) {
      trial.isOverCap = true;
      this.#cap?.held(wait ?? 0, now);
      return true;
    }
    if (trial.sentAt < this.#openedAt) {
      history.remove(trial);
      return true;
    }
    const cap = this.#closing ? undefined : history.findCap(false);
    if (cap === undefined || trial.load < cap || !history.staysOpenUnder(cap, this.passedAt)) return false;
    this.#blameCap(cap, wait ?? 0, now);
    return true;
  }

  #findClosing(trial: Trial, wait: number | undefined, now: number): Closing | undefined {
    const history = this.#history;
    const rate = this.#rate;
    const { chance } = history;
    const closing = (first: Trial | undefined, isSure: boolean): Closing | undefined =>
      first && new Closing(first, now, isSure, rate, this.#lastClosing);
    const isPlain = history.isAllRefused || ((wait ?? 0) > LONG_WAIT && this.passedAt <= trial.sentAt);
    const surge = history.findSurge(this.#openedAt) ?? (isPlain ? trial : undefined);
    if (surge) return closing(surge, true);
    if (this.#waits.areWorkedOut && history.refusedShare > FREQUENT) return closing(trial, true);
    if (wait !== undefined && history.isHelpedByWaits) {
      history.forgetChance();
      this.#waits.held = 0;
      rate.paceAfterThisCycle();
      return closing(trial, true);
    }
    // The first closing was put down to a cap, but the refusals go on, so a rate may be at work after all.
    if (this.#cap && !this.#lastClosing && rate.sent < rate.count) return closing(trial, false);
    const proof = this.#loneRefusals.proofOfClosing(wait !== undefined);
    const expected = rate.isAtLimit(chance) ? history.findSurge(this.#openedAt, proof) : undefined;
    if (expected || chance < MUCH_CHANCE || rate.binds || rate.total < this.#nextTry) return closing(expected, false);
    // A small bucket refuses a steady share too. Only a slower pace can tell it from chance.
    this.#nextTry = 4 * rate.total + 200;
    rate.paceAfterThisCycle();
    return closing(trial, false);
  }

  /** A probe has got through. This works out what had closed the server: an outage, a cap, chance or a rate. */
  #open(closing: Closing, probe: Trial, now: number): void {
    const history = this.#history;
    const rate = this.#rate;
    const cap = history.findCap(true);
    this.#loneRefusals.closingEnded(closing.first.sentAt);
    if (closing.stated > 0) this.#waits.ended(closing.hasRefusedProbe);
    const idle = this.#idle as number;
    const isAmidChance = this.#loneRefusals.showChance;
    const cycle = { closedAt: closing.at - idle, openedAt: probe.sentAt - idle, stated: closing.stated, isAmidChance };
    if (this.#wasOutage(closing, probe)) {
      rate.skipCycle(cycle);
      history.forgetChance();
    } else if (cap !== undefined && history.worstLoad(closing.last) >= cap && probe.load < cap) {
      this.#blameCap(cap, closing.stated, now);
      // A first cycle slows nothing down, so it is counted for the rate too, in case the cap is a wrong guess.
      if (rate.count === 0) rate.endCycle({ ...cycle, held: 0, isSure: true });
    } else if (!closing.isEndedBy(probe, history.chance > LITTLE_CHANCE)) {
      rate.skipCycle(cycle);
      history.explainFrom(closing.first);
    } else {
      const isSure = closing.isSure || (closing.hasRefusedProbe && history.chance < SOME_CHANCE);
      const helps = rate.endCycle({ ...cycle, held: this.#waits.held, isSure });
      this.#waits.held = 0;
      this.#lastClosing = closing;
      if (!helps && probe.sentAt - closing.at < IDLE) history.takeAllForChance();
      else history.explainFrom(closing.first);
    }
    closing.lasted = probe.sentAt - closing.at;
    this.#closing = undefined;
    this.#openedAt = this.#limitedAt = probe.sentAt;
    this.start.restart();
    this.#retryAt = -Infinity;
    this.nextAt = probe.sentAt + this.#gap();
  }

  /**
   * A closing with 503s is an outage if it came over a minute after the last opening, unless a known rate explains how
   * brief it was.
   */
  #wasOutage({ mayBeOutage, at, last }: Closing, probe: Trial): boolean {
    const isExplained = this.#rate.binds && probe.sentAt - at < IDLE + 2 * this.#rate.meanGap;
    return mayBeOutage && !isExplained && last.sentAt - Math.max(this.#openedAt, this.#beganAt) > LONGEST_WINDOW_OF_503;
  }

  #forgetRate(now: number): void {
    [this.#rate, this.#idle, this.#lastClosing] = [new Rate(), undefined, undefined];
    [this.#limitedAt, this.#openedAt] = [Infinity, now];
  }

  #blameCap(cap: number, wait: number, now: number): void {
    this.#cap = new Cap(cap, now, this.#cap);
    this.#cap.held(wait, now);
    this.#history.explainOver(cap);
    this.#rate.doubt();
  }

  #noteHold(wait: number | undefined, now: number): void {
    if (this.#waits.holdsKey(wait) && !this.#closing) this.#waits.hold(wait, now);
  }

  #uncount(trial: Trial, now: number): void {
    this.#activeAt = now;
    if (this.#closing?.probe === trial) this.#closing.probe = undefined;
    if (trial.sentAt >= this.#openedAt) this.#rate.takeBack();
  }

  #gap(): number {
    return this.#closing ? 0 : this.#rate.gap;
  }
}
