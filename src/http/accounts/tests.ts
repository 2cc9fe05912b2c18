/** So many tests must be refused for the tests to pause. */
const REFUSALS = 3;
/** The pause doubles with each further refusal. */
const PAUSE = { first: 120_000, longest: 3_600_000 };
/** A test that stays unanswered for so many ms no longer keeps back the next. */
const PATIENCE = 1000;

/** The pace of the requests that go during a wait, to find out whether it is for them too. One goes at a time. */
export class Tests {
  #refusals = 0;
  #pausedUntil = -Infinity;
  #sentAt = -Infinity;

  /** When the next may go. */
  get nextAt(): number {
    return Math.max(this.#pausedUntil, this.#sentAt + PATIENCE);
  }

  isPaused(now: number): boolean {
    return this.#pausedUntil > now;
  }

  sent(now: number): void {
    this.#sentAt = now;
  }

  ended(sentAt: number): void {
    if (this.#sentAt === sentAt) this.#sentAt = -Infinity;
  }

  accepted(): void {
    this.#refusals = 0;
  }

  refused(now: number): void {
    if (++this.#refusals >= REFUSALS)
      this.#pausedUntil = now + Math.min(PAUSE.first * 2 ** (this.#refusals - REFUSALS), PAUSE.longest);
  }

  /** Other evidence has shown what that many refused tests would. */
  pause(now: number): void {
    this.#refusals = Math.max(this.#refusals, REFUSALS - 1);
    this.refused(now);
  }
}
