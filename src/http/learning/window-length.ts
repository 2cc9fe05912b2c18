import type { Reading } from '../reading/reading.js';

/** Resets in whole seconds cannot show a shorter window. */
const SECOND = 1000;
/** The length grows by this factor when it has proved too short, and to at most so many ms in that way. */
const STRETCH = 1.5;
const MOST_STRETCHED = 600_000;
/**
 * A stretch shrinks by this share for each quota's worth of accepted requests, in case other clients caused the
 * refusal.
 */
const EASING = 0.01;

/**
 * For a server that reports a reset, but not the length of its window. It works out how long the quota takes to come
 * back in full. If a bucket of 100 says that 10 used are back in 6 s, that is 60 s.
 */
export class WindowLength {
  #longestReset = SECOND;
  /**
   * The length if the quota is a bucket. It is kept apart from the longest reset, since that claim may be disproved.
   */
  #longestRefill = 0;
  #refills = false;
  #stretched = 0;

  get ms(): number {
    return Math.max(this.#stretched, (this.#refills && this.#longestRefill) || this.#longestReset);
  }

  /** A request of this amount was answered after `took` ms. `guess` stands for a reset that the quota does not name. */
  accepted(reading: Reading, amount: number, took: number, guess: number): void {
    const { limit = Infinity, remaining = 0, resetMs = guess, refills = false, isCoarse } = reading;
    // A reset that is given as a time of day has drawn nearer while the server was at work.
    const passed = isCoarse && resetMs > 0 ? Math.max(0, took - SECOND) : 0;
    this.#longestReset = Math.max(this.#longestReset, resetMs + passed);
    this.#refills = refills;
    if (refills && remaining < limit && limit < Infinity)
      this.#longestRefill = Math.max(this.#longestRefill, (resetMs * limit) / (limit - remaining));
    this.#stretched *= 1 - EASING * Math.min(1, amount / limit);
  }

  /** Requests were refused although they spent only one quota in this length of time, so the window is longer. */
  stretch(): void {
    this.#stretched = Math.min(STRETCH * this.ms, MOST_STRETCHED);
  }
}
