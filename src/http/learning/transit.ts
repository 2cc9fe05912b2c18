const WIDEST = 1000;
const NARROWEST = 80;
const NARROWING = 0.6;
/** An allowance of this share of the limit's interval costs too little to risk a refusal for. */
const CHEAP = 0.05;
/** After so many ms without a call, connections may have closed, and new ones take longer. */
const IDLE = 4000;

/**
 * For a server whose limit is given, and whose calls are slow. It is the allowance under `maxTransit: 'auto'`. That
 * begins at 1,000 ms. After each window in which slow calls used the limit up with no refusal, it narrows: to 600 ms,
 * 360 ms and at last 80 ms. A refusal doubles it for good.
 */
export class Transit {
  ms = WIDEST;
  #least = NARROWEST;
  #changedAt = -Infinity;
  #widenedAt = -Infinity;
  #activeAt = -Infinity;
  #meanDuration = 0;

  sent(now: number): void {
    if (now - this.#activeAt > IDLE) this.#set(WIDEST, now);
    this.#activeAt = now;
  }

  /**
   * A call was accepted. `bindingInterval` gives the interval of the given limit that calls wait for, if any. It is
   * called only if need be, since it is costly.
   */
  accepted(sentAt: number, bindingInterval: () => number | undefined, now: number): void {
    this.#activeAt = now;
    this.#meanDuration += (now - sentAt - this.#meanDuration) / 8;
    if (this.#meanDuration <= 1.5 * this.#least) return;
    const interval = bindingInterval();
    // Only calls that left a whole window after a change can show that it was safe.
    if (interval === undefined || sentAt < this.#changedAt + interval) return;
    const least = Math.max(this.#least, CHEAP * interval);
    // Fast calls end before the allowance does, so it costs them nothing, and covers the odd slow one.
    if (this.#meanDuration > 1.5 * least && this.ms > least) this.#set(Math.max(least, NARROWING * this.ms), now);
  }

  refused(sentAt: number, now: number): void {
    // The refusals of one burst have one cause.
    if (this.ms === WIDEST || sentAt < this.#widenedAt) return;
    this.#widenedAt = now;
    this.#least = Math.min(WIDEST, 2 * this.ms);
    this.#set(this.#least, now);
  }

  #set(ms: number, now: number): void {
    this.ms = Math.round(ms);
    this.#changedAt = now;
  }
}
