import { now } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';
import { type Grant, isSlot, type Part } from './grant.js';

/** The grants that the store would let go of if they were not renewed. */
export class Leases {
  readonly grants = new Set<Grant>();
  /** The slots that they hold, by where each limit is stored. */
  readonly #slots = new Map<string, Set<Part>>();
  readonly #timer: Timer;
  readonly #every: number;
  readonly #renewal: Alarm;

  /** While there are any, `renew` is called `every` so many ms. */
  constructor(timer: Timer, every: number, renew: () => void) {
    this.#timer = timer;
    this.#every = every;
    this.#renewal = new Alarm(() => {
      timer.set(this.#renewal, now() + every);
      renew();
    });
  }

  /** The grant has changed. */
  review(grant: Grant): void {
    if (grant.isLeased) this.grants.add(grant);
    else this.grants.delete(grant);
    for (const part of grant.parts) if (isSlot(part.limit)) this.#reviewSlot(part, grant.holdsSlot);
    if (this.grants.size === 0) this.#timer.cancel(this.#renewal);
    else if (this.#renewal.heapIndex < 0) this.#timer.set(this.#renewal, now() + this.#every);
  }

  /** How much of a `concurrency` limit they hold together. */
  totalOf(storedAt: string): number {
    let total = 0;
    for (const { amount } of this.#slots.get(storedAt) ?? []) total += amount;
    return total;
  }

  #reviewSlot(part: Part, isHeld: boolean): void {
    const { storedAt } = part.limit;
    const parts = this.#slots.get(storedAt) ?? new Set();
    if (isHeld) this.#slots.set(storedAt, parts.add(part));
    else if (parts.delete(part) && parts.size === 0) this.#slots.delete(storedAt);
  }
}
