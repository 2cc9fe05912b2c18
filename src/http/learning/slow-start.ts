import type { Rate } from './rate.js';

/** Refusals come fast, so a request that has run for this many ms was probably accepted. */
const PATIENCE = 1000;
/** Once a refusal has been timed, a little more than its time is patience enough, but never less than so many ms. */
const LEAST_PATIENCE = 200;
/** How many may be on their way after the first answer, and how many more for each that was accepted. */
const FIRST_WINDOW = 3;
const GROWTH = 1 / 3;
/** From so many accepted requests on, the window grows more slowly, since a closing would refuse all of it at once. */
const LATER = { from: 21, growth: 1 / 5 };

/**
 * For a server whose limit is not known yet. Like TCP, it bounds the requests whose fate is unknown, so that few are
 * refused when the server closes. One goes first, then three at a time, and ten once 21 have been accepted.
 */
export class SlowStart {
  /** The ms after which an unanswered request counts as accepted. */
  patience = PATIENCE;
  /** The mean ms of an accepted request. */
  roundTrip = 0;
  slowestRefusal = 0;
  #applies: boolean;
  #confirmed: number;

  constructor(applies: boolean, confirmed = 0) {
    this.#applies = applies;
    this.#confirmed = confirmed;
  }

  /**
   * How many requests may be on their way. They are few near the count at which the last cycle ended, since the server
   * may close there again.
   */
  window({ count, length, sent, isPaced }: Rate): number {
    if (!this.#applies) return Infinity;
    if (this.#confirmed === 0) return 1;
    const room = count > 0 ? Math.min(this.#confirmed, Math.abs(sent - count)) : this.#confirmed;
    const grown = GROWTH * Math.min(room, LATER.from) + LATER.growth * Math.max(0, room - LATER.from);
    return FIRST_WINDOW + Math.floor(grown) + (isPaced ? (PATIENCE * count) / length : 0);
  }

  /** One more request counts as accepted. */
  confirm(): void {
    this.#confirmed++;
  }

  /** The server has opened again. */
  restart(): void {
    this.#applies = true;
    this.#confirmed = 1;
  }

  timeAnswer(ms: number): void {
    this.roundTrip += (ms - this.roundTrip) / (this.roundTrip ? 8 : 1);
  }

  timeRefusal(ms: number): void {
    this.slowestRefusal = Math.max(this.slowestRefusal, ms);
    this.patience = Math.max(LEAST_PATIENCE, Math.min(1.5 * this.slowestRefusal, 10 * PATIENCE));
  }
}
