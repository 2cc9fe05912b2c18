import { BACKOFF, MOST_FAILED_WAITS } from './backoff.js';
import type { Past, Trial } from './history.js';
import type { Rate } from './rate.js';
import { Rounds } from './rounds.js';

/** The first pause, while no rate is known. */
const FIRST_PAUSE = 200;
/** The pauses grow by this share in place of `BACKOFF`, up to that part of the time for which the last closing lasted. */
const LIKE_LAST = { backoff: 2, part: 0.7 };
/** The longest that it pauses only to let one request's share of time go by, or after a stated wait has failed. */
const LONGEST_TURN = 4000;
/** New requests must have been refused up to this share of its time. Three retries in a row stay within that. */
const NEW_UNTIL = 1 / 3;

/** A time in which the server takes nothing, and the growing pauses between the probes that try it. */
export class Closing {
  readonly at: number;
  /** The refusals that it began with and has last had. */
  readonly first: Trial;
  last: Trial;
  /** Whether chance could not have produced the refusals that it began with. */
  readonly isSure: boolean;
  /** Whether it or the one before it was sure. Once the pace is near a limit, closings are too mild for that. */
  readonly showsLimit: boolean;
  probe: Trial | undefined = undefined;
  refusedProbes = 0;
  /** Whether it has refused with a 503. */
  mayBeOutage = false;
  /** The wait that the server has last named. */
  stated = 0;
  /** For how many ms it was closed, once it has opened. */
  lasted = 0;
  readonly #rounds = new Rounds();
  readonly #rate: Rate;
  /** The pause after which the server last opened to an unpaced client. An elastic window opens only after silence. */
  readonly #silence: number;
  readonly #wasPaced: boolean;
  readonly #lastLasted: number;
  #pause = 0;
  /** All that it has refused had been refused before while others passed. */
  #hasRefusedOnlyDoubted = true;
  /** The ms from its start until the last request left that it refused for the first time. */
  #lastNewAfter = 0;
  /** It had refused only retries, and then one new request, which may have been by chance. */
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

  /** Whether for most of its time it has refused only retries. They say little, so a new request need not pause. */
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
    // The rest of the burst that it began with is no news.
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
    // For as long as the last closing lasted, a refusal is no surprise.
    this.#rounds.pause(closedFor + this.#pause > this.#lastLasted ? this.#pause - (wait ?? 0) : 0, wait);
    return this.#pause;
  }

  #guess(closedFor: number, busyNow: number): number {
    const { count, length, meanGap, sent, began, isPaced } = this.#rate;
    if (count === 0) return FIRST_PAUSE;
    // Halfway to where the last cycle's rate would have it open, in case that rate is too low.
    const untilExpected = began + length * Math.min(1, sent / count) - busyNow;
    // A little less silence than last time is tried first.
    const silence = isPaced ? 0 : this.#silence * (this.hasRefusedProbe ? 1 : 0.8);
    const likeLast = Math.min(LIKE_LAST.backoff * closedFor, LIKE_LAST.part * this.#lastLasted - closedFor);
    return Math.max(Math.min(meanGap, LONGEST_TURN), untilExpected / 2, FIRST_PAUSE / 4, silence, likeLast);
  }
}
