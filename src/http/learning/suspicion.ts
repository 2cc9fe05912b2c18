import type { Past } from './history.js';

/** The odds below which a run of refusals is put down to the request, and those below which it is given up. */
const ODDS = { toBlame: 0.03, toGiveUp: 1e-8, toGiveUpAtTheTime: 1e-5 };
/** Whatever the odds, each of those takes so many refusals. */
const FEWEST = { toBlame: 2, toGiveUp: 6 };

/**
 * The evidence that a server refuses one request for a reason of its own, as it may a locked item. A refusal counts
 * against the request if it had no known cause, and a request that left no earlier got through.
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
  /** That share at its latest refusal, if that had no known cause. */
  #latestOdds: number | undefined;
  /** How often it has failed while another got through, whatever that was put down to. */
  #timesPassedOver = 0;

  get isDoubted(): boolean {
    return this.#timesPassedOver >= FEWEST.toBlame;
  }

  /** A rate or cap that is only just overrun can refuse the same request each time, so it then gets a try with room to spare. */
  get isNearlyGivenUp(): boolean {
    return this.#timesSingledOut >= FEWEST.toGiveUp - 2;
  }

  get isRetry(): boolean {
    return this.triedAt > -Infinity;
  }

  /**
   * The request is sent, while the server refuses this share of all. As a probe of a server that `isClosed`, it would keep
   * an open one looking closed, so less evidence will do then. While it `goesAlone`, because an empty quota holds the
   * others back, none of them can pass to count against it.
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

  /** The server may have calmed since, so the odds must also have been long at the time. */
  isToBeGivenUp(refusedShare: number): boolean {
    const times = this.#timesSingledOut;
    return times >= FEWEST.toGiveUp && refusedShare ** times < ODDS.toGiveUp && this.#odds < ODDS.toGiveUpAtTheTime;
  }
}
