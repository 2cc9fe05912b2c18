import { until } from '../time/clock.js';

/** In requests a second. Above the fastest, pacing ends. */
const SLOWEST = 0.1;
const LOWEST_GUESS = 5;
const FASTEST = 2000;
const LONGEST_PAUSE = 15_000;
/** Lateness that is made up for, since timers count whole ms. */
const CATCH_UP = 5;

/**
 * The pace for a server that refuses without saying what it allows. There is none until the first refusal. It then
 * starts from what was accepted in the second before and doubles each second. From the next refusal on, it falls back
 * to what got through between two refusals, and creeps up: slowly at first, and faster the longer all goes well.
 */
export class BlindPace {
  #rate = Infinity;
  #isDoubling = false;
  #nextAt = -Infinity;
  #cutAt = -Infinity;
  /** Accepted since the last cut or, while there is no pace, since `#countedFrom`. */
  #accepted = 0;
  #countedFrom = -Infinity;

  waitFor(now: number): number {
    return this.#rate === Infinity ? 0 : until(this.#nextAt, now);
  }

  sent(now: number): void {
    this.#nextAt = Math.max(this.#nextAt, now - CATCH_UP) + 1000 / this.#rate;
  }

  accepted(sentAt: number, now: number): void {
    if (this.#rate === Infinity) {
      if (now - this.#countedFrom > 1000) [this.#countedFrom, this.#accepted] = [now, 0];
      this.#accepted++;
    } else if (sentAt > this.#cutAt) {
      this.#accepted++;
      this.#rate += this.#isDoubling ? Math.LN2 : this.#rate * 0.003 * (1 + this.#accepted / 20);
      if (this.#rate > FASTEST) this.#rate = Infinity;
    } else if (this.#isDoubling) this.#rate += 0.5;
  }

  refused(sentAt: number, now: number): void {
    // What left before the last cut says nothing about the pace since.
    if (sentAt <= this.#cutAt) return;
    const rate = this.#rate;
    if (rate < Infinity && this.#accepted === 0) {
      // Still the same closed window or outage. That calls for longer pauses, not for a lower pace after it.
      this.#nextAt = Math.max(this.#nextAt, now + Math.min((now - this.#cutAt) / 4, LONGEST_PAUSE));
      return;
    }
    this.#isDoubling = rate === Infinity;
    if (this.#isDoubling) this.#rate = Math.max(LOWEST_GUESS, now - this.#countedFrom > 2000 ? 0 : this.#accepted);
    else {
      const gotThrough = (1000 * this.#accepted) / (now - this.#cutAt);
      this.#rate = Math.max(SLOWEST, Math.min(0.85 * rate, Math.max(gotThrough, 0.6 * rate)));
    }
    this.#cutAt = now;
    this.#accepted = 0;
  }
}
