import { type Reading, roundingOf } from '../reading/reading.js';

/**
 * For a server with a weighted window, which counts the last window too and lets it fade. Such a window begins mostly
 * spent. If 19 of 100 are left with 10 s to the reset, the other 80 are taken to come back evenly, at 8 a second.
 */
export class Fading {
  /**
   * Whether the server has an exact sliding window after all: what it carried over came back at once, and did not fade.
   */
  slides = false;
  /** The window is at least this long, by the resets that accepted requests were told. */
  #leastLength = 0;
  /** After a wrong guess, so many windows go by without one. */
  #skip = 0;
  #failures = 0;
  /** When this window was first read, and what would be left of it if nothing had come back since. */
  #window = { left: 0, at: 0 };

  begin(remaining: number, sentAt: number): void {
    this.#window = { left: remaining, at: sentAt };
  }

  accepted(reading: Reading, amount: number): void {
    this.#window.left -= amount;
    this.#leastLength = Math.max(this.#leastLength, (reading.resetMs ?? 0) - roundingOf(reading));
  }

  /**
   * How much of the quota comes back in a ms, judged by a window's first reading. `amount` is what that request cost.
   */
  guessRate({ limit = Infinity, remaining = 0, resetMs }: Reading, amount: number): number {
    const carried = limit - remaining - amount;
    const fades = !this.slides && resetMs && carried >= limit / 2 && limit < Infinity && --this.#skip < 0;
    // The reset of an exact sliding window may be a moment away, and says nothing of the rest.
    return fades ? Math.min(carried / resetMs, limit / this.#leastLength) : 0;
  }

  /** The guessed rate, or 0 if far more has come back than that would give. */
  checkRate(rate: number, remaining: number, resetAt: number, now: number): number {
    const { left, at } = this.#window;
    const margin = Math.max(2, (rate * (resetAt - at)) / 3);
    if (rate === 0 || remaining <= left + rate * (now - at) + margin) return rate;
    this.slides = true;
    return 0;
  }

  /** The guessed rate has led to a refusal. */
  wasWrong(): void {
    this.#skip = 2 ** this.#failures++ - 1;
  }
}
