import { BACKOFF, MOST_FAILED_WAITS } from './backoff.js';
import type { Past, Trial } from './history.js';
import type { Rate } from './rate.js';
import { Rounds } from './rounds.js';

/** The first pause, while no rate is known. */
const FIRST_PAUSE = 200;
/**
 * A closing is expected to last about as long as the one before. Until it has lasted that `part` of that one's time,
 * each pause is `backoff` times the time so far.
 */
const LIKE_LAST = { backoff: 2, part: 0.7 };
/** The longest pause that only waits for the next request's turn, or that stretches a stated wait which has failed. */
const LONGEST_TURN = 4000;
/**
 * A closing counts as real only if it has refused new requests beyond this share of its time. Three retries of one
 * request in a row stay within that share.
 */
const NEW_UNTIL = 1 / 3;

/**
 * One closing of a server that reports no quota, and the growing pauses between its probes. If a window is full and
 * names no wait, the first probe goes after 200 ms. Once the server has been closed for 10 s, the next pause is 4 s.
 */
export class Closing {
  readonly at: number;
  /** The refused attempt with which the closing began, and the latest one. */
  readonly first: Trial;
  last: Trial;
  /** Whether the refusals at its start were too many to be chance. */
  readonly isSure: boolean;
  /**
   * Whether this closing or the one before it `isSure`. Once the pace is near the limit, a closing refuses too few
   * requests to be sure by itself.
   */
  readonly showsLimit: boolean;
  probe: Trial | undefined = undefined;
  refusedProbes = 0;
  /** Whether the server has refused with a 503, which may mean an outage and not a limit. */
  mayBeOutage = false;
  /** The wait that the server has last named. */
  stated = 0;
  /** For how many ms the server was closed. It is set at the opening. */
  lasted = 0;
  readonly #rounds = new Rounds();
  readonly #rate: Rate;
  /** The pause after which the server last opened to an unpaced client. An elastic window opens only after silence. */
  readonly #silence: number;
  readonly #wasPaced: boolean;
  readonly #lastLasted: number;
  #pause = 0;
  /** Whether each request that this closing has refused had been refused before while others passed. */
  #hasRefusedOnlyDoubted = true;
  /** The ms from the closing's start to the latest probe that was a new request, and not a retry. */
  #lastNewAfter = 0;
  /**
   * Whether the closing had refused only retries, and then one new request. That one may have been refused by chance.
   */
  #hasRefusedOneNew = false;

  constructor(first: Trial, now: number, isSure: boolean, rate: Rate, before: Closing | undefined) {
    this.at = now;
    this.first = this.last = first;
    this.isSure = isSure;
    this.showsLimit = isSure || before?.isSure === true;
    this.#rate = rate;
    this.#silence = !before ? 0 : before.#wasPaced ? before.#silence : before.#pause;
    this.#wasPaced = rate.isPaced;
    this.#lastLasted = before?.lasted ?? 0;
  }

  get isMidRound(): boolean {
    return this.#rounds.isUnderWay;
  }

  get hasRefusedProbe(): boolean {
    return this.refusedProbes > 0;
  }

  /**
   * Whether the closing has refused only retries for most of its time. Those may be locked items, so a new request need
   * not keep the pause.
   */
  get hasRefusedOnlyRetries(): boolean {
    return this.hasTried(this.last) && this.#lastNewAfter < NEW_UNTIL * (this.last.sentAt - this.at);
  }

  hasTried({ triedAt }: Past): boolean {
    return triedAt >= this.first.sentAt;
  }

  /** Whether the probe got through because the server has opened, and not because it is another request. */
  isEndedBy(probe: Trial, isChanceAtWork: boolean): boolean {
    if (this.#hasRefusedOnlyDoubted || this.isMidRound || (this.#hasRefusedOneNew && isChanceAtWork)) return false;
    return !this.hasRefusedOnlyRetries || this.hasTried(probe);
  }

  /** Gives the ms until the next probe. `busyNow` is the time by the rate's clock. */
  refused(trial: Trial, wait: number | undefined, now: number, busyNow: number): number {
    const isProbe = trial.sentAt >= this.at;
    this.#hasRefusedOnlyDoubted &&= trial.isDoubted;
    // A request that left before the closing began says nothing new.
    if (!isProbe && wait === undefined && this.#pause > 0) return 0;
    const closedFor = now - this.at;
    const backoff = BACKOFF * closedFor;
    if (isProbe) this.refusedProbes++;
    if (isProbe && !this.hasTried(trial)) {
      this.#hasRefusedOneNew = this.hasRefusedOnlyRetries;
      this.#lastNewAfter = trial.sentAt - this.at;
    }
    this.last = trial;
    this.stated = wait ?? 0;
    // A server that has never accepted a request gets one probe for each pause.
    if (isProbe && this.#rate.total > 0) this.#rounds.refused(trial);
    if (isProbe && this.isMidRound) return wait ?? FIRST_PAUSE;
    // A stated wait that has failed is stretched: other clients may take each opening, or the probes keep it closed.
    const stretched = this.#rate.count > 0 && isProbe ? Math.min(backoff, LONGEST_TURN) : 0;
    const least = this.refusedProbes > MOST_FAILED_WAITS ? backoff : stretched;
    this.#pause = wait === undefined ? Math.max(backoff, this.#guess(closedFor, busyNow)) : Math.max(wait, least);
    // A refused probe is no surprise until this closing has outlasted the one before, so until then a round is one
    // probe.
    this.#rounds.pause(closedFor + this.#pause > this.#lastLasted ? this.#pause - (wait ?? 0) : 0, wait);
    return this.#pause;
  }

  #guess(closedFor: number, busyNow: number): number {
    const { count, length, meanGap, sent, began, isPaced } = this.#rate;
    if (count === 0) return FIRST_PAUSE;
    // The last cycle's rate says when the server should open. The probe goes after half that time, in case the rate is
    // too low.
    const untilExpected = began + length * Math.min(1, sent / count) - busyNow;
    // The first pause is a little shorter than the silence that opened the server last time.
    const silence = isPaced ? 0 : this.#silence * (this.hasRefusedProbe ? 1 : 0.8);
    const likeLast = Math.min(LIKE_LAST.backoff * closedFor, LIKE_LAST.part * this.#lastLasted - closedFor);
    return Math.max(Math.min(meanGap, LONGEST_TURN), untilExpected / 2, FIRST_PAUSE / 4, silence, likeLast);
  }
}
