import { type Linked, List } from '../collections/list.js';
import type { Scheduler } from './scheduler.js';

/** How many microtask turns a woken producer gets to reach its `push`, through a few layers of `async`. */
const TURNS_TO_PUSH = 20;

interface Producer extends Linked<Producer> {
  resolve(): void;
}

/** The producers in `whenRoom`. Each one that is woken has a place kept for it, so many together never overshoot. */
export class Room {
  readonly #owner: Scheduler;
  readonly #producers = new List<Producer>();
  /** Places promised and not yet taken. */
  #promised = 0;
  /** While above 0, the promises stand. After that, the queue's next change hands the places to others. */
  #turnsLeft = 0;

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  wait(): Promise<void> {
    return new Promise((resolve) => {
      this.#producers.add({ previous: undefined, next: undefined, resolve });
      this.offer();
    });
  }

  placeTaken(): void {
    if (this.#promised > 0) this.#promised--;
  }

  offer(): void {
    if (this.#turnsLeft === 0) this.#promised = 0;
    for (let first = this.#producers.first; first && this.#places() > this.#promised; first = this.#producers.first) {
      this.#producers.remove(first);
      this.#promised++;
      first.resolve();
      const counting = this.#turnsLeft > 0;
      this.#turnsLeft = TURNS_TO_PUSH;
      if (!counting) void this.#countDown();
    }
  }

  #places(): number {
    const { settings, stats, status } = this.#owner;
    // A push would be refused, and the producer should find that out.
    if (status.refusal) return Infinity;
    if (status.isFull) return 0;
    // The cost of the next task is unknown, so producers go one by one.
    return settings.maxQueuedCost ? 1 : Math.max(1, settings.maxQueued - stats.size);
  }

  async #countDown(): Promise<void> {
    do await undefined;
    while (--this.#turnsLeft > 0);
    // No change is coming to an idle queue.
    if (!this.#owner.status.isBusy) this.offer();
  }
}
