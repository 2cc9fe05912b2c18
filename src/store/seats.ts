import { Heap, HeapItem } from '../collections/heap.js';
import { remember } from '../collections/remember.js';

/** So many priorities keep their clocks. */
const MOST_CLOCKS = 1000;

/** The count of whoever last had a turn at one priority, and so the least among those who wait there. */
export interface Clock {
  now: number;
  /** The count with which each seat has left for another priority. */
  readonly counts?: WeakMap<Seat, number>;
}

/** A place in the order of turns. Its `sortKey` is its priority, negated. */
export class Seat extends HeapItem {
  /** How much it has had for its weight. That means something only beside its clock. */
  count = 0;
  clock: Clock = { now: 0 };
  /** Breaks ties. Lower is older. */
  ticket = 0;
}

function precedes(a: Seat, b: Seat): boolean {
  return (a.sortKey - b.sortKey || a.count - b.count || a.ticket - b.ticket) < 0;
}

/**
 * Higher priority first, and then whoever has had least. Each priority has a clock of its own, so that what goes on at one
 * neither saves up nor wipes out anything at another.
 */
export class Seats {
  readonly #order = new Heap<Seat>(precedes);
  readonly #clocks = new Map<number, Clock>();
  #tickets = 0;

  get first(): Seat | undefined {
    return this.#order.first;
  }

  /**
   * Puts the seat on the clock of a priority. What it has had there counts again, and it keeps only what it is owed.
   */
  moveTo(seat: Seat, priority: number): void {
    let clock = this.#clocks.get(priority);
    if (!clock) {
      clock = { now: 0, counts: new WeakMap() };
      remember(this.#clocks, priority, clock, MOST_CLOCKS);
    }
    if (clock === seat.clock) return;
    seat.clock.counts?.set(seat, seat.count);
    const owed = Math.max(0, seat.clock.now - seat.count);
    seat.count = Math.max(clock.now - owed, clock.counts?.get(seat) ?? -Infinity);
    seat.clock = clock;
  }

  /** Adds or moves it, behind those that it is tied with. */
  add(seat: Seat, priority: number): void {
    this.moveTo(seat, priority);
    seat.ticket = ++this.#tickets;
    this.#order.set(seat, -priority);
  }

  remove(seat: Seat): void {
    this.#order.remove(seat);
  }

  /** Moves a seat whose count or ticket has changed. */
  reorder(seat: Seat): void {
    if (seat.heapIndex >= 0) this.#order.set(seat, seat.sortKey);
  }

  /** A turn at this priority has turned out to count for `change` more. */
  correct(seat: Seat, priority: number, change: number): void {
    const clock = this.#clocks.get(priority);
    if (clock === seat.clock) seat.count += change;
    else clock?.counts?.set(seat, (clock.counts.get(seat) ?? -Infinity) + change);
    this.reorder(seat);
  }

  /** The seat has had a turn, which counts for `amount`. */
  charge(seat: Seat, amount: number): void {
    seat.clock.now = seat.count;
    // A turn that costs nothing must still let the others pass.
    seat.count += amount || (Math.abs(seat.count) + 1) * 1e-12;
    seat.ticket = ++this.#tickets;
    this.reorder(seat);
  }
}
