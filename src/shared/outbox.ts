import type { ScopeId } from '../limits/remote.js';
import type { Grant } from './grant.js';
import type { RoundTrip } from './round-trip.js';

/** More reports wait for the next round trip, so that no script keeps the store busy for long. */
const MOST_REPORTS = 500;

/** What the store has yet to be told. */
export class Outbox {
  readonly grants = new Set<Grant>();
  /** The scopes that no longer need their place in line. */
  readonly leaving = new Set<ScopeId>();
  /** The local time until which each is held. */
  readonly #holds = new Map<string | undefined, number>();

  get isEmpty(): boolean {
    return this.grants.size + this.leaving.size + this.#holds.size === 0;
  }

  /** How many round trips it takes to send. */
  get trips(): number {
    return this.isEmpty ? 0 : Math.ceil(Math.max(1, this.grants.size) / MOST_REPORTS);
  }

  hold(key: string | undefined, time: number): void {
    this.#holds.set(key, Math.max(time, this.#holds.get(key) ?? time));
  }

  hasHold(key: string | undefined): boolean {
    return this.#holds.has(key);
  }

  dropHold(key: string | undefined): void {
    this.#holds.delete(key);
  }

  /** Moves its contents into the trip. The returned function puts them back, should the round trip fail. */
  emptyInto(trip: RoundTrip, now: number, lease: number): () => void {
    const grants: Grant[] = [];
    for (const grant of this.grants) {
      if (grants.length === MOST_REPORTS) break;
      grants.push(grant);
      this.grants.delete(grant);
      grant.isKnown = true;
      trip.report(grant, now, lease);
    }
    const holds = [...this.#holds].filter(([, time]) => time > now);
    for (const [key, time] of holds) trip.scope(key).hold = time - now;
    // A place in line lapses by itself, so these need not be put back.
    let left = 0;
    for (const key of this.leaving) {
      if (++left > MOST_REPORTS) break;
      trip.scope(key).leave = true;
      this.leaving.delete(key);
    }
    this.#holds.clear();
    return () => {
      for (const grant of grants) this.grants.add(grant);
      for (const [key, time] of holds) this.hold(key, time);
    };
  }
}
