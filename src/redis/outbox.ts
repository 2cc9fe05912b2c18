import type { Batch } from './batch.js';
import type { Grant } from './grant.js';

/** More reports wait for the next round trip, so that no script keeps Redis busy for long. */
const MOST_REPORTS = 1000;

/** What Redis has yet to be told. */
export class Outbox {
  readonly grants = new Set<Grant>();
  /** The keys, and the queue (`undefined`), that no longer need their place in line. */
  readonly leaving = new Set<string | undefined>();
  /** The local time until which each is held. */
  readonly #holds = new Map<string | undefined, number>();

  get isEmpty(): boolean {
    return this.grants.size + this.leaving.size + this.#holds.size === 0;
  }

  hold(key: string | undefined, time: number): void {
    this.#holds.set(key, Math.max(time, this.#holds.get(key) ?? time));
  }

  /** Moves its contents into the batch. The returned function puts them back, should the batch fail. */
  emptyInto(batch: Batch, now: number, lease: number): () => void {
    const grants: Grant[] = [];
    for (const grant of this.grants) {
      if (grants.length === MOST_REPORTS) break;
      grants.push(grant);
      this.grants.delete(grant);
      grant.isKnown = true;
      batch.report(grant, now, lease);
    }
    const holds = [...this.#holds].filter(([, time]) => time > now);
    for (const [key, time] of holds) batch.scope(key).hold = time - now;
    // A place in line lapses by itself, so these need not be put back.
    for (const key of this.leaving) batch.scope(key).leave = true;
    this.#holds.clear();
    this.leaving.clear();
    return () => {
      for (const grant of grants) this.grants.add(grant);
      for (const [key, time] of holds) this.hold(key, time);
    };
  }
}
