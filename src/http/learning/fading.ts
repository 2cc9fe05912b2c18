import { type Reading, roundingOf } from '../reading/reading.js';

/**
 * Tells from a quota's readings whether it is a weighted window. One that begins mostly spent still counts the last
 * window, which then fades by the reset.
 */
export class Fading {
  /** What a window carries over has been seen to go at once and not to fade: it is an exact sliding window. */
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

  /** What comes back in a ms, by a window's first reading. That is of a request of this amount. */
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
