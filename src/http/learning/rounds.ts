import type { Trial } from './history.js';

/** A round has one more probe for each so many ms of the pause before it, up to a number. */
const MORE = { oneFor: 15_000, most: 9 };
/**
 * A server that names short waits is seldom opened by more than so many ms of silence. So the rest of a longer pause is
 * made up for with probes, one for each stated wait.
 */
const LONG_SILENCE = 60_000;

/**
 * For a server with locked items, whose refusals could make it look closed. It decides how many probes each round has:
 * one after a pause of 1 s, and three after 30 s. A request that was refused before while others passed does not count
 * among them. A round also ends when it comes back to a request that it has tried.
 */
export class Rounds {
  /** Whether the last refusal is followed by another probe of the same round. */
  isUnderWay = false;
  #began = 0;
  #left = 0;

  refused(probe: Trial): void {
    if (!this.isUnderWay) this.#began = probe.sentAt;
    this.isUnderWay = probe.triedAt < this.#began && (probe.isDoubted || this.#left-- > 0);
  }

  /** A pause begins, which is so many ms longer than the `wait` that the server has named, if any. */
  pause(guessed: number, wait: number | undefined): void {
    const atStatedWaits = wait === undefined ? 0 : (guessed - LONG_SILENCE) / Math.max(wait, 1000);
    this.isUnderWay = false;
    this.#left = Math.floor(Math.max(Math.min(MORE.most, guessed / MORE.oneFor), atStatedWaits));
  }
}
