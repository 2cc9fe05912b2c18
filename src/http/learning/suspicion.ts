import type { Past } from './history.js';

/** The odds below which a run of refusals is put down to the request, and those below which it is given up. */
const ODDS = { toBlame: 0.03, toGiveUp: 1e-8, toGiveUpAtTheTime: 1e-5 };
/** Whatever the odds, each of those takes so many refusals. */
const FEWEST = { toBlame: 2, toGiveUp: 6 };

/**
 * For a server that refuses one request for a reason of its own, as it may a locked item. A refusal counts against the
 * request if it had no known cause, and a request that left no earlier got through. Where the server refuses 1 call in
 * 100, two such refusals stop the request holding up others, and six give it up.
 */
export class Suspicion implements Past {
  triedAt = -Infinity;
  /** Whether the refusal before its latest attempt has counted against it. */
  wasSingledOut = false;
  /** Whether a refusal of its latest attempt is put down to the request, so that no other need wait. */
  isToBlame = false;
  /** How many others were in flight at its latest refusal for no known cause. */
  load = 0;
  #timesSingledOut = 0;
  /** The odds of those refusals by chance, each by the share that the server was refusing at the time. */
  #odds = 1;
  /** The share that the server was refusing at the request's latest refusal, if that had no known cause. */
  #latestOdds: number | undefined;
  /** How often it has failed while another got through, whatever that was put down to. */
  #timesPassedOver = 0;

  get isDoubted(): boolean {
    return this.#timesPassedOver >= FEWEST.toBlame;
  }

  /**
   * Whether the request is close to being given up. A rate or cap that is only just overrun can refuse the same request
   * each time, so it then gets one try with room to spare.
   */
  get isNearlyGivenUp(): boolean {
    return this.#timesSingledOut >= FEWEST.toGiveUp - 2;
  }

  get isRetry(): boolean {
    return this.triedAt > -Infinity;
  }

  /**
   * The request is sent again. While the server `isClosed`, less evidence puts the blame on the request, since as a
   * probe it would keep an open server looking closed. If it `goesAlone`, an empty quota holds the others back, so none
   * can pass to count against it.
   */
  sent(hasAnotherPassed: boolean, server: { refusedShare: number; isClosed: boolean }, goesAlone: boolean): void {
    const odds = hasAnotherPassed ? this.#latestOdds : undefined;
    this.#latestOdds = undefined;
    this.wasSingledOut = odds !== undefined;
    if (hasAnotherPassed) this.#timesPassedOver++;
    if (odds !== undefined) [this.#timesSingledOut, this.#odds] = [this.#timesSingledOut + 1, this.#odds * odds];
    const times = this.#timesSingledOut;
    const isUnlikely = times >= FEWEST.toBlame && (server.isClosed || server.refusedShare ** times < ODDS.toBlame);
    this.isToBlame = isUnlikely || (this.isRetry && goesAlone);
  }

  /** Its attempt was refused for no known cause. */
  refused(refusedShare: number, load: number): void {
    this.load = load;
    this.#latestOdds = refusedShare;
  }

  /**
   * Whether its refusals are too many to be chance, both by the share that the server refuses now and by the shares at
   * the time.
   */
  isToBeGivenUp(refusedShare: number): boolean {
    const times = this.#timesSingledOut;
    return times >= FEWEST.toGiveUp && refusedShare ** times < ODDS.toGiveUp && this.#odds < ODDS.toGiveUpAtTheTime;
  }
}
