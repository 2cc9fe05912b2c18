import { Heap, HeapItem } from '../collections/heap.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Budget, Waiter } from '../policies/budget.js';
import { processWide } from '../process-wide.js';
import { until } from '../time/clock.js';
import type { Lane } from './lane.js';
import type { Task } from './task.js';

/** One queue's place in the line for one budget, with those of its keys that wait for that budget. */
export class Seat extends HeapItem implements Waiter {
  readonly budget: Budget;
  /** Only the first is ever woken, so very many keys can wait on one budget. */
  readonly lanes = new Ranked<Lane>();
  /** Whether it was refused since it was last woken. If not, it leaves the line at the end of the round. */
  wanted = false;
  readonly #onWake: (seat: Seat) => void;

  constructor(budget: Budget, onWake: (seat: Seat) => void) {
    super();
    this.budget = budget;
    this.#onWake = onWake;
  }

  wake(): void {
    this.#onWake(this);
  }
}

/**
 * Fairness on budgets that several queues or keys use. Among queues, the one that has gone longest without a start goes
 * first; among one queue's keys, priority and then arrival decide. A queue stands in line only for the budget that
 * stops it, so one that is paused or busy holds up nobody.
 */
export class Seats {
  readonly #byBudget = new SteadyMap<Budget, Seat>();
  readonly #unblock: (lane: Lane) => void;
  readonly #onWake: (seat: Seat) => void;
  #count = 0;
  /** Drawn at the first refusal after a start. Lower is older. */
  #ticket = Infinity;
  #lastLaneTicket = 0;
  #inDoubt: Seat[] = [];
  /** The queue's own limits that have refused it since its last start, and how often it went from one to another. */
  #refused: { by: Set<Budget>; last?: Budget; moves: number; since: number; keepsUntil: number } | undefined;

  constructor(unblock: (lane: Lane) => void, pumpSoon: () => void) {
    this.#unblock = unblock;
    this.#onWake = (seat) => {
      this.doubt(seat);
      if (seat.lanes.first) unblock(seat.lanes.first);
      pumpSoon();
    };
  }

  /** Whether others have the turn on this budget. `lane` is given for a limit on a key. */
  isBehind(budget: Budget, lane: Lane | undefined, priority: number): boolean {
    const first = budget.line?.first;
    const seat = this.#count > 0 ? this.#byBudget.get(budget) : undefined;
    const firstLane = lane && seat?.lanes.first;
    // Seniority holds across seats, or two keys that each need both of two budgets would defer to each other for ever.
    if (firstLane && firstLane !== lane && (firstLane.seatRank - priority || lane.ticket - firstLane.ticket) > 0)
      return true;
    return first !== undefined && first !== seat && first.sortKey < this.#ticket;
  }

  takeForKey(budget: Budget, task: Task): void {
    const { lane, priority } = task;
    const seat = this.#seatAt(budget);
    if (lane.seat !== seat || lane.seatRank !== priority) {
      const ticket = lane.seat ? lane.ticket : ++this.#lastLaneTicket;
      this.leave(lane);
      lane.ticket = ticket;
      seat.lanes.add(lane, priority);
      lane.seat = seat;
      lane.seatRank = priority;
    }
    lane.seatedFor = task;
    // A key that waits behind another of this queue does not speak for the seat.
    if (seat.lanes.first === lane) this.#getInLine(seat);
  }

  /** Gives the time at which to ask again. */
  takeForQueue(budget: Budget, wait: number, now: number): number {
    this.#refused ??= { by: new Set(), moves: 0, since: now, keepsUntil: now };
    const refused = this.#refused;
    const isShared = budget.users > 1;
    refused.by.add(budget);
    // Sent back and forth between budgets that other queues keep busy, it would starve. So it keeps its other places,
    // but leaves them unused for no longer than it has waited itself.
    if (isShared && refused.last !== budget) {
      refused.last = budget;
      if (++refused.moves > 2) refused.keepsUntil = 2 * now - refused.since;
    }
    const keepsFor = isShared ? until(refused.keepsUntil, now) : 0;
    const keepsAll = keepsFor > 0 && (wait === Infinity || wait <= keepsFor);
    for (const each of keepsAll ? refused.by : [budget]) this.#getInLine(this.#seatAt(each));
    return now + (keepsAll ? Math.min(wait, keepsFor) : wait);
  }

  /** The lane no longer waits for its budget; the next one is asked. */
  leave(lane: Lane): void {
    const seat = lane.seat;
    if (!seat) return;
    const wasFirst = seat.lanes.first === lane;
    seat.lanes.remove(lane, lane.seatRank);
    lane.seat = lane.seatedFor = undefined;
    lane.ticket = Infinity;
    if (!wasFirst) return;
    this.doubt(seat);
    if (seat.lanes.first) this.#unblock(seat.lanes.first);
  }

  /** A task of the lane starts, so the queue goes to the back of the lines that it stood in for it. */
  served(lane: Lane): void {
    if (this.#count === 0) return;
    this.#ticket = Infinity;
    if (lane.seat?.lanes.first === lane) this.#stepOut(lane.seat);
    this.leave(lane);
    for (const seat of this.#queueSeats()) this.#stepOut(seat);
    this.#refused = undefined;
  }

  doubt(seat: Seat): void {
    seat.wanted = false;
    this.#inDoubt.push(seat);
  }

  wakeAll(): void {
    for (const seat of this.#byBudget.values()) seat.wake();
    this.#refused = undefined;
  }

  beginRound(): void {
    if (this.#refused) for (const seat of this.#queueSeats()) this.doubt(seat);
  }

  endRound(): void {
    if (this.#inDoubt.length === 0) return;
    const seats = this.#inDoubt;
    this.#inDoubt = [];
    for (const seat of seats) {
      if (seat.wanted) continue;
      this.#stepOut(seat);
      if (seat.lanes.first || this.#byBudget.get(seat.budget) !== seat) continue;
      this.#byBudget.delete(seat.budget);
      this.#count--;
    }
    if (this.#count > 0) return;
    this.#refused = undefined;
    this.#ticket = Infinity;
  }

  #queueSeats(): Seat[] {
    const seats: Seat[] = [];
    for (const budget of this.#refused?.by ?? []) {
      const seat = this.#byBudget.get(budget);
      if (seat) seats.push(seat);
    }
    return seats;
  }

  #seatAt(budget: Budget): Seat {
    const seat = this.#byBudget.get(budget);
    if (seat) return seat;
    this.#count++;
    return this.#byBudget.add(budget, new Seat(budget, this.#onWake));
  }

  #getInLine(seat: Seat): void {
    seat.wanted = true;
    if (this.#ticket === Infinity) this.#ticket = ++processWide('tickets', () => ({ last: 0 })).last;
    seat.budget.line ??= new Heap();
    if (seat.heapIndex < 0) seat.budget.line.set(seat, this.#ticket);
  }

  #stepOut(seat: Seat): void {
    const line = seat.budget.line;
    const wasFirst = line?.first === seat;
    line?.remove(seat);
    if (wasFirst) seat.budget.wake();
  }
}
