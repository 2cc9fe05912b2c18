/** So many tests in a row must pass before the cap is raised. One may pass because a call ended meanwhile. */
const PASSES = 3;
/** The pause between tests is this share of the time for which the cap has held, within these bounds. */
const SETTLING = 0.7;
const FIRST_PAUSE = 500;
const LONGEST_PAUSE = 600_000;
/** A refusal with a stated wait holds up all calls, so tests are this many such waits apart. */
const WAITS_APART = 10;
/** For so many round trips, a rise is taken back at the first refusal. */
const ON_TRIAL = 10;

/**
 * For a server that takes only so many calls at once, as nginx's `limit_conn` does. Under a cap of 5, a sixth call goes
 * now and then as a test. If three such tests in a row pass, the cap becomes 6, then 8, then 12.
 */
export class Cap {
  limit: number;
  #testAt = 0;
  #foundAt: number;
  #passes = 0;
  #step = 1;
  #lastRise = { from: Infinity, at: -Infinity };

  constructor(limit: number, now: number, before: Cap | undefined) {
    this.limit = limit;
    this.#foundAt = before ? before.#foundAt : now;
  }

  /** When the next test may go. That is never right after another request, since the test might overtake it. */
  nextTest(lastSentAt: number, roundTrip: number): number {
    return Math.max(this.#testAt, lastSentAt + Math.min(1000, roundTrip / this.limit / 3));
  }

  /** A test leaves. Unless it is refused within `patience`, it has passed. Each rise is twice the one before. */
  test(now: number, patience: number): void {
    const passed = this.#passes++;
    this.#testAt = now + patience;
    if (passed < PASSES) return;
    this.#lastRise = { from: this.limit, at: now };
    this.limit += this.#step;
    this.#step *= 2;
    this.#passes = 1;
    this.#foundAt += (now - this.#foundAt) / 2;
  }

  /**
   * A call was refused with so many others in flight. A recent rise is taken back, since its tests may have passed only
   * because other calls were on their way back.
   */
  reviewRise(load: number, now: number, roundTrip: number): void {
    const { from, at } = this.#lastRise;
    if (load >= from && now < at + ON_TRIAL * roundTrip) this.limit = from;
  }

  /** A call over the cap was refused, with this stated wait. */
  held(wait: number, now: number): void {
    this.#passes = 0;
    this.#step = 1;
    const pause = Math.max(FIRST_PAUSE, WAITS_APART * wait, SETTLING * (now - this.#foundAt));
    this.#testAt = now + Math.min(pause, LONGEST_PAUSE);
  }
}
