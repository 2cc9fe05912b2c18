const CALLS = 5;

/** The requests that have failed since the last answer. Requests are numbered in the order in which they left. */
export class FailureRun {
  last = -Infinity;
  #first = Infinity;
  #count = 0;
  readonly #calls = new Set<object>();

  /**
   * True once five different calls have failed, and most of the requests that left among them. Failures come back
   * sooner than answers, so at a slow server a few in a hundred would otherwise look like a run.
   */
  add(call: object, number: number): boolean {
    if (this.#calls.size < CALLS) this.#calls.add(call);
    this.#first = Math.min(this.#first, number);
    this.last = Math.max(this.last, number);
    this.#count++;
    return this.#calls.size === CALLS && 2 * this.#count > this.last - this.#first;
  }
}
