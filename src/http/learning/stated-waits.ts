/** So many waits that come true make up for one that fails. One may fail because a late request took the opening. */
const TRUE_PER_FAILED = 4;

/**
 * For a server that sends `Retry-After`. It keeps what those waits have turned out to mean. If a request is accepted
 * 500 ms into a wait of 1 s, such waits were for the refused request alone, and stop holding the key.
 */
export class StatedWaits {
  /**
   * The ms of this cycle that were spent in stated waits while the server was open, and when the last of those ends.
   */
  held = 0;
  heldUntil = -Infinity;
  /**
   * Whether the server seems to work its waits out from a rate: they are exact to the ms, and differ. For a cap or
   * chance it names a set time, or a random one that often proves too short.
   */
  areWorkedOut = false;
  #latest: number | undefined;
  /** The latest wait, counted from when its request left. */
  #window = { from: Infinity, until: Infinity, wait: 0 };
  /** The longest wait during which a request has left and been accepted. */
  #needless = 0;
  #failures = 0;

  /** A request was refused with this wait, or with none. */
  add(wait: number | undefined, sentAt: number): void {
    if (wait !== undefined) this.#window = { from: sentAt, until: sentAt + wait, wait };
    const isExact = wait !== undefined && wait % 1000 !== 0;
    this.areWorkedOut = isExact && wait !== (this.#latest ?? wait) && this.#failures <= 1;
    this.#latest = wait;
  }

  accepted(sentAt: number): void {
    const { from, until, wait } = this.#window;
    if (sentAt > from && sentAt < until) this.#needless = Math.max(this.#needless, wait);
  }

  /** Whether a wait holds the whole key. It does, unless a request has been accepted during one that was as long. */
  holdsKey(wait: number | undefined): wait is number {
    return wait !== undefined && wait > this.#needless;
  }

  /** The key keeps a wait, though the server has not closed. */
  hold(wait: number, now: number): void {
    if (now + wait <= this.heldUntil) return;
    this.held += now + wait - Math.max(now, this.heldUntil);
    this.heldUntil = now + wait;
  }

  /** A closing with a stated wait has ended: at the time stated, or only after further refusals. */
  ended(hasFailed: boolean): void {
    this.#failures = Math.max(0, this.#failures + (hasFailed ? 1 : -1 / TRUE_PER_FAILED));
  }
}
