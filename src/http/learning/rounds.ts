import type { Trial } from './history.js';

/** A round has one more probe for each so many ms of the pause before it, up to a number. */
const MORE = { oneFor: 15_000, most: 9 };
/** Silence beyond so many ms seldom opens a server that names shorter waits. The round then lasts as long as the rest. */
const LONG_SILENCE = 60_000;

/**
 * How many probes follow each pause of a closing. A probe may be refused for a reason of its own, and a run of such
 * requests must not stretch the pauses without end. So a round goes on past doubted requests, and past a few others if
 * the pause was long. It ends when it comes back to a request that it has tried.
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
