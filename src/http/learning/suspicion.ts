import type { Past, Trial } from './history.js';
import type { Pace } from './pace.js';

/** The odds below which a run of refusals is put down to the request, and those below which it is given up. */
const UNLIKELY = 0.03;
const UNBELIEVABLE = 1e-8;
/** The server may since have calmed, so to give it up they must have been below these at the time, too. */
const UNBELIEVABLE_THEN = 1e-5;
/** With fewer strikes, they never put a refusal down to the request. */
const LEAST_STRIKES = 2;
const STRIKES_TO_GIVE_UP = 6;

/** The evidence that a server refuses one request for a reason of its own, as it may a locked item. */
export class Suspicion implements Past {
  triedAt = -Infinity;
  /** How often it was refused for no known cause, while a request that left no earlier passed. */
  strikes = 0;
  /** Whether the attempt before its latest was such a strike. */
  isStruck = false;
  /** Whether a refusal of its latest attempt is put down to the request, so that no other need wait. */
  isToBlame = false;
  /** The odds of those strikes by chance, each by what the server was refusing at the time. */
  #odds = 1;
  /** The odds of its latest refusal, if that had no known cause, and how many others were then in flight. */
  #strayOdds: number | undefined;
  #strayLoad = 0;
  /** Like `strikes`, but whatever the failure was put down to, since that may have been wrong. */
  #timesPassedOver = 0;
  /** How many others had been wrongly suspected when it was last sent. */
  #wrongSuspicions = 0;

  get isDoubted(): boolean {
    return this.#timesPassedOver >= LEAST_STRIKES;
  }

  get isRetry(): boolean {
    return this.triedAt > -Infinity;
  }

  /**
   * When it may be sent, with so many in flight. A rate or cap that is only just overrun can refuse the same request
   * each time. So as that nears being given up, it is tried with room to spare.
   */
  fairTryAt(pace: Pace, inFlight: number): number {
    if (this.strikes < STRIKES_TO_GIVE_UP - 2) return -Infinity;
    return pace.roomAt(inFlight > 0 && inFlight >= this.#strayLoad);
  }

  /**
   * The request is sent. True if another refusal would say nothing of the server. While it `goesAlone`, because an empty
   * quota holds the others back, none of them can pass to show that the server is open.
   */
  review(pace: Pace, hasAnotherPassed: boolean, goesAlone: boolean): boolean {
    const odds = hasAnotherPassed ? this.#strayOdds : undefined;
    this.isStruck = odds !== undefined;
    if (hasAnotherPassed) this.#timesPassedOver++;
    if (odds !== undefined) [this.strikes, this.#odds] = [this.strikes + 1, this.#odds * odds];
    if (this.#wrongSuspicions !== pace.wrongSuspicions) [this.strikes, this.#odds] = [0, 1];
    this.#wrongSuspicions = pace.wrongSuspicions;
    this.#strayOdds = undefined;
    this.isToBlame = (this.isRetry && goesAlone) || this.#hasManyStrikes(pace);
    // Retries gather at the end of a backlog, where those of a few locked items would look like a closing.
    return this.isToBlame || (this.isStruck && pace.refusesAFew);
  }

  /**
   * The request got through. If it was to blame, all requests lose their strikes. Or a slow limit that only suspects
   * wait for would go unnoticed, and they would be given up one by one.
   */
  passed(pace: Pace): void {
    if (this.isToBlame && this.strikes >= LEAST_STRIKES && pace.isSlow) pace.wrongSuspicions++;
  }

  /** This attempt was refused for no known cause. */
  strayed({ load }: Trial, { history }: Pace): void {
    this.#strayOdds = history.refusedShare;
    this.#strayLoad = load;
  }

  isHopeless({ history }: Pace): boolean {
    return (
      this.strikes >= STRIKES_TO_GIVE_UP &&
      history.refusedShare ** this.strikes < UNBELIEVABLE &&
      this.#odds < UNBELIEVABLE_THEN
    );
  }

  /** As a probe, it would keep an open server looking closed, so less evidence will do then. */
  #hasManyStrikes({ closedAt, history }: Pace): boolean {
    return this.strikes >= LEAST_STRIKES && (closedAt !== undefined || history.refusedShare ** this.strikes < UNLIKELY);
  }
}
