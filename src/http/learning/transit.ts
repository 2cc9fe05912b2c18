const WIDEST = 1000;
const NARROWEST = 80;
const NARROWING = 0.6;
/** An allowance of this share of the limit's interval costs too little to risk a refusal for. */
const CHEAP = 0.05;
/** After so many ms without a call, connections may have closed, and new ones take longer. */
const IDLE = 4000;

/**
 * The allowance under `maxTransit: 'auto'`. It begins at a second, and narrows after each window in which a given
 * limit was used up by slow calls and nothing was refused. A refusal doubles it for good.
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

  /** `bindingInterval` gives that of the given limit which calls wait for, if any. It is costly. */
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
