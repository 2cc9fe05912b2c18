/** In longer windows, a coarse reset wastes too little to risk a refusal for. */
const SHORT_WINDOW = 20_000;

/**
 * Guesses a window's length. One that opens with a request and is whole seconds long is a second shorter than its coarse
 * reset says.
 */
export class CoarseWindow {
  #guessed = Infinity;
  /** What the server said when the latest window opened. */
  #stated = 0;
  #isSettled = false;

  /** The ms to the reset, which the server has put at `stated`. */
  shorten(stated: number, opensWindow: boolean): number {
    if (stated > SHORT_WINDOW) return stated;
    // The window that was measured before was only a part of one.
    if (stated > this.#guessed + 2000) [this.#guessed, this.#isSettled] = [Infinity, false];
    if (opensWindow) this.#stated = stated;
    if (opensWindow && !this.#isSettled) this.#guessed = Math.min(this.#guessed, Math.max(1000, stated - 1000));
    return Math.min(stated, this.#guessed);
  }

  /** A request that left after the guessed reset was refused, so the server's word is taken from now on. */
  wasWrong(): void {
    if (this.#guessed < Infinity) [this.#guessed, this.#isSettled] = [this.#stated, true];
  }
}
