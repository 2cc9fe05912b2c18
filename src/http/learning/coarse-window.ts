/** In longer windows, a coarse reset wastes too little to risk a refusal for. */
const SHORT_WINDOW = 20_000;

/**
 * For a server that rounds its reset up to a whole second, and whose window opens with a request. The first request of
 * a 1 s window is told that the reset is 2 s away, and waiting for that would halve the pace. So the window is taken to
 * be a second shorter, until a refusal says otherwise.
 */
export class CoarseWindow {
  #guessed = Infinity;
  /** What the server said when the latest window opened. */
  #stated = 0;
  #isSettled = false;

  /** The ms to the reset, which the server has put at `stated`. */
  shorten(stated: number, opensWindow: boolean): number {
    if (stated > SHORT_WINDOW) return stated;
    // The reset is now much further off, so the earlier guess was made in the middle of a longer window.
    if (stated > this.#guessed + 2000) [this.#guessed, this.#isSettled] = [Infinity, false];
    if (opensWindow) this.#stated = stated;
    if (opensWindow && !this.#isSettled) this.#guessed = Math.min(this.#guessed, Math.max(1000, stated - 1000));
    return Math.min(stated, this.#guessed);
  }

  /** A request that left after the guessed reset was refused, so the server's own reset is used from now on. */
  wasWrong(): void {
    if (this.#guessed < Infinity) [this.#guessed, this.#isSettled] = [this.#stated, true];
  }
}
