import type { Pace } from './pace.js';

/** The odds below which a run of refusals is put down to the request, and those below which it is given up. */
const UNLIKELY = 0.03;
const UNBELIEVABLE = 1e-8;

/** The evidence that a server refuses one request for a reason of its own, as it may a locked item. */
export class Suspicion {
  /** How often it was refused for no known cause, while a request that left no earlier passed. */
  strikes = 0;
  /** When its latest attempt left, if that was refused for no known cause. */
  refusedAt: number | undefined = undefined;
  #attempts = 0;

  /**
   * The request is sent. True if another refusal would say nothing of the server. While it `goesAlone`, because an empty
   * quota holds the others back, none of them can pass to show that the server is open.
   */
  review({ closedAt, history }: Pace, hasAnotherPassed: boolean, goesAlone: boolean): boolean {
    if (hasAnotherPassed) this.strikes++;
    this.refusedAt = undefined;
    if (this.#attempts++ > 0 && goesAlone) return true;
    // As a probe, it would keep an open server looking closed, so less evidence will do then.
    return this.strikes >= 2 && (closedAt !== undefined || history.refusedShare ** this.strikes < UNLIKELY);
  }

  isHopeless({ history }: Pace): boolean {
    return this.strikes >= 6 && history.refusedShare ** this.strikes < UNBELIEVABLE;
  }
}
