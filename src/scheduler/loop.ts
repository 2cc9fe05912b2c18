/**
 * The one rule for re-entry: **no task starts while a change is under way.**
 *
 * Users' code (tasks, listeners, policies, `perKey`, `when`) may call any method of the queue. Every method changes state
 * through `change`, and so does every attempt that ends. A call from inside a change does its own bookkeeping, and
 * leaves the starting to the round that follows the outermost change. A call from inside a round asks for another
 * round, so the stack stays flat.
 */
export class Loop {
  readonly #round: () => void;
  readonly #rest: () => void;
  #changes = 0;
  #isRunning = false;
  #isDue = false;
  /** Whether anything has changed since the last round began. */
  isStale = false;

  /** `round` starts what can start, and `rest` follows the last round. */
  constructor(round: () => void, rest: () => void) {
    this.#round = round;
    this.#rest = rest;
  }

  get mayStart(): boolean {
    return this.#changes === 0;
  }

  /** A change with no round of its own, for one that is part of a round or of a start. */
  step<A, B, Result>(work: (a: A, b: B) => Result, a?: A, b?: B): Result {
    this.#changes++;
    try {
      return work(a as A, b as B);
    } finally {
      this.#changes--;
    }
  }

  /** Makes a change, and then starts what can start. `tell` comes between the two, if `work` gives true. */
  change<A, B>(work: (a: A, b: B) => unknown, tell?: (a: A, b: B) => void, a?: A, b?: B): void {
    try {
      if (this.step(work, a, b)) tell?.(a as A, b as B);
    } finally {
      this.run();
    }
  }

  readonly run = (): void => {
    this.isStale = true;
    if (this.#isRunning || this.#changes > 0) return;
    this.#isRunning = true;
    try {
      while (this.isStale) {
        this.isStale = false;
        this.#round();
      }
    } finally {
      this.#isRunning = false;
      this.#rest();
    }
  };

  /** For news from a shared budget, which may come in the middle of another queue's change. */
  readonly runSoon = (): void => {
    this.isStale = true;
    if (this.#isRunning || this.#isDue) return;
    this.#isDue = true;
    void Promise.resolve().then(() => {
      this.#isDue = false;
      if (this.isStale) this.run();
    });
  };
}
