import type { Reading } from '../reading/reading.js';

/** Resets in whole seconds cannot show a shorter window. */
const SECOND = 1000;
/** By how much it grows when it has proved too short, and the most that it grows to that way. */
const STRETCH = 1.5;
const MOST_STRETCHED = 600_000;
/** The share of a stretch that goes with each quota's worth of accepted requests, in case others caused the refusal. */
const EASING = 0.01;

/** How long a quota takes to come back in full. No reading says so, since a reset may be for a part of it. */
export class WindowLength {
  #longestReset = SECOND;
  /** Kept apart, since a quota's claim to fill continuously may be disproved. */
  #longestRefill = 0;
  #refills = false;
  #stretched = 0;

  get ms(): number {
    return Math.max(this.#stretched, (this.#refills && this.#longestRefill) || this.#longestReset);
  }

  /** A request of this amount was answered after `took` ms. `guess` stands for a reset that the quota does not name. */
  accepted(reading: Reading, amount: number, took: number, guess: number): void {
    const { limit = Infinity, remaining = 0, resetMs = guess, refills = false, isCoarse } = reading;
    // A time of day has drawn nearer while the server was at work.
    const passed = isCoarse && resetMs > 0 ? Math.max(0, took - SECOND) : 0;
    this.#longestReset = Math.max(this.#longestReset, resetMs + passed);
    this.#refills = refills;
    if (refills && remaining < limit && limit < Infinity)
      this.#longestRefill = Math.max(this.#longestRefill, (resetMs * limit) / (limit - remaining));
    this.#stretched *= 1 - EASING * Math.min(1, amount / limit);
  }

  /** Requests that kept to one quota in this time were refused. */
  stretch(): void {
    this.#stretched = Math.min(STRETCH * this.ms, MOST_STRETCHED);
  }
}
