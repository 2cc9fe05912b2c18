import { type Linked, List } from '../collections/list.js';
import { now } from '../time/clock.js';
import { afterTurn, mustYield } from '../time/event-loop.js';

/** How many microtask turns a woken producer gets to reach its `push`, through a few layers of `async`. */
const TURNS_TO_PUSH = 20;

interface Producer extends Linked<Producer> {
  resolve(): void;
}

/** The producers in `whenRoom`. Each one that is woken has a place kept for it, so many together never overshoot. */
export class Room {
  readonly #places: () => number;
  readonly #isBusy: () => boolean;
  readonly #producers = new List<Producer>();
  /** Places promised and not yet taken. */
  #promised = 0;
  /** While above 0, the promises stand. After that, the queue's next change hands the places to others. */
  #turnsLeft = 0;

  constructor(places: () => number, isBusy: () => boolean) {
    this.#places = places;
    this.#isBusy = isBusy;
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

  readonly offer = (): void => {
    if (this.#turnsLeft === 0) this.#promised = 0;
    if (this.#producers.first && mustYield(now())) {
      afterTurn(this.offer);
      return;
    }
    for (let first = this.#producers.first; first && this.#places() > this.#promised; first = this.#producers.first) {
      this.#producers.remove(first);
      this.#promised++;
      first.resolve();
      const counting = this.#turnsLeft > 0;
      this.#turnsLeft = TURNS_TO_PUSH;
      if (!counting) void this.#countDown();
    }
  };

  async #countDown(): Promise<void> {
    do await undefined;
    while (--this.#turnsLeft > 0);
    // No change is coming to an idle queue.
    if (!this.#isBusy()) this.offer();
  }
}
