import { SweptMap } from '../collections/swept-map.js';

const LEAST_STEP = 20;

/** Picks when jobs that are handed back return: the first of a key as soon as it may, and the others one by one. */
export class ReturnTimes {
  readonly #lastOf = new SweptMap<string | undefined, number>();

  /** An epoch in ms, between one and two waits from now, give or take a second. */
  next(key: string | undefined, wait: number): number {
    const now = Date.now();
    const step = Math.max(LEAST_STEP, wait / 100);
    const soonest = now + wait;
    const inTurn = Math.max(soonest, (this.#lastOf.get(key) ?? 0) + step / 2) + Math.random() * step;
    // A long backlog would otherwise be put off ever further, past the time that it could run.
    if (inTurn > soonest + Math.max(wait, 1000)) return Math.ceil(soonest + Math.random() * Math.max(wait, 1000));
    this.#lastOf.set(key, inTurn);
    this.#lastOf.sweepIfGrown((time) => time < now);
    return Math.ceil(inTurn);
  }
}
