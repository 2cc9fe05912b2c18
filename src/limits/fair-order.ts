import { HeapItem } from '../collections/heap.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Task } from '../task/task.js';
import { until } from '../time/clock.js';
import type { Budget, Waiter } from './budget.js';
import { drawTicket, isBehind, rankOf, stand, stepOut } from './line.js';
import { type Key, lineOf } from './scope.js';

/** One queue's place in the line for one budget, with those of its keys that wait for that budget. */
interface Place extends Waiter {
  readonly budget: Budget;
  /** Only the first is ever woken, so very many keys can wait on one budget. */
  readonly keys: Ranked<Key>;
  /** Whether it was refused since it was last woken. If not, it leaves the line at the end of the round. */
  isWanted: boolean;
}

/**
 * Fairness on budgets that several queues or keys use. Among queues, the one that has gone longest without a start goes
 * first; among one queue's keys, priority and then arrival decide. A queue stands in line only for the budget that
 * stops it, so one that is paused or busy holds up nobody.
 */
export class FairOrder {
  readonly #places = new SteadyMap<Budget, Place>();
  readonly #askAgain: (key: Key) => void;
  readonly #wakeQueue: () => void;
  /** Drawn at the first refusal after a start. Lower is older. */
  #ticket = Infinity;
  #lastKeyTicket = 0;
  #unconfirmed: Place[] = [];
  /** The keys that lead a line which others stand in too, and are to be asked again. */
  readonly #woken = new Set<Key>();
  /** The queue's own limits that have refused it since its last start, and how often it went from one to another. */
  #refused: { by: Set<Budget>; last?: Budget; moves: number; since: number; keepsUntil: number } | undefined;

  constructor(askAgain: (key: Key) => void, wakeQueue: () => void) {
    this.#askAgain = askAgain;
    this.#wakeQueue = wakeQueue;
  }

  get isInLine(): boolean {
    return this.#places.size > 0;
  }

  /** Whether others have the turn on this budget. `key` is given for a limit on a key. */
  isBehind(budget: Budget, key: Key | undefined, priority: number, leavesReserve: boolean): boolean {
    const place = this.#places.get(budget);
    const rival = key && place?.keys.first !== key ? place?.keys.first?.inLine : undefined;
    // Seniority holds across budgets, or two keys that each need both of two would defer to each other for ever.
    if (rival && (rival.priority - priority || (key?.inLine?.ticket ?? Infinity) - rival.ticket) > 0) return true;
    return isBehind(budget, place, rankOf(this.#ticket, leavesReserve));
  }

  /** Puts the key in line for its first task. True if it is first, and so speaks for the queue. */
  joinForKey(budget: Budget, key: Key, task: Task<Key>, leavesReserve: boolean): boolean {
    const { priority } = task;
    const { inLine } = key;
    const place = this.#placeAt(budget);
    if (inLine?.budget === budget && inLine.priority === priority) inLine.task = task;
    else {
      this.leave(key);
      key.inLine = { budget, task, priority, ticket: inLine?.ticket ?? ++this.#lastKeyTicket };
      place.keys.add(key, priority);
    }
    const first = place.keys.first as Key;
    if (first === key) this.#getInLine(place, leavesReserve);
    // The first may have been woken while it was alone on the budget, and so not been noted.
    else this.#woken.add(first);
    return first === key;
  }

  /** Puts the queue in line, and gives the ms after which to ask again. */
  joinForQueue(budget: Budget, wait: number, leavesReserve: boolean, now: number): number {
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
    for (const each of keepsAll ? refused.by : [budget]) this.#getInLine(this.#placeAt(each), leavesReserve);
    return keepsAll ? Math.min(wait, keepsFor) : wait;
  }

  /** The key no longer waits for its budget; the next one is asked. */
  leave(key: Key): void {
    const { inLine } = key;
    if (!inLine) return;
    const led = this.#placeLedBy(key);
    this.#woken.delete(key);
    this.#placeAt(inLine.budget).keys.remove(key, inLine.priority);
    key.inLine = undefined;
    if (led) this.#offer(led);
  }

  /** The key is to be asked again. It keeps its queue in line only if it is refused again. */
  reconsider(key: Key): void {
    const led = this.#placeLedBy(key);
    this.#unconfirm(led);
    if (led && led.budget.users > 1) this.#woken.add(key);
  }

  /** A key is not asked again while its task's tenant is blocked, nor a tenant while its task's key is. So it gives way. */
  dropUnaskable(): void {
    for (const key of this.#woken) {
      const { task } = key.inLine as NonNullable<Key['inLine']>;
      if (key.wait) this.#woken.delete(key);
      else if (task.ofTenant?.wait || lineOf(task).wait) this.leave(key);
    }
  }

  /** A task of the key starts, so the queue goes to the back of the lines that it stood in for it. */
  served(key: Key): void {
    if (!this.isInLine) return;
    this.#ticket = Infinity;
    this.#stepOut(this.#placeLedBy(key));
    this.leave(key);
    for (const budget of this.#refused?.by ?? []) this.#stepOut(this.#places.get(budget));
    this.#refused = undefined;
  }

  /** The queue stopped starting tasks or has other limits, so it gives up its turns. */
  standAside(): void {
    for (const place of this.#places.values()) place.wake();
    this.#refused = undefined;
  }

  beginRound(): void {
    if (this.#refused) for (const budget of this.#refused.by) this.#unconfirm(this.#places.get(budget));
  }

  endRound(): void {
    if (this.#unconfirmed.length === 0) return;
    for (const place of this.#unconfirmed.splice(0)) {
      if (place.isWanted) continue;
      this.#stepOut(place);
      if (!place.keys.first && this.#places.get(place.budget) === place) this.#places.delete(place.budget);
    }
    if (this.#places.size > 0) return;
    this.#refused = undefined;
    this.#ticket = Infinity;
  }

  #placeLedBy(key: Key): Place | undefined {
    const place = key.inLine && this.#places.get(key.inLine.budget);
    return place?.keys.first === key ? place : undefined;
  }

  #placeAt(budget: Budget): Place {
    return this.#places.get(budget) ?? this.#places.add(budget, this.#newPlace(budget));
  }

  #newPlace(budget: Budget): Place {
    const wake = (): void => {
      this.#offer(place);
      this.#wakeQueue();
    };
    const place: Place = Object.assign(new HeapItem(), { budget, keys: new Ranked<Key>(), isWanted: false, wake });
    return place;
  }

  #unconfirm(place: Place | undefined): void {
    if (!place) return;
    place.isWanted = false;
    this.#unconfirmed.push(place);
  }

  #offer(place: Place): void {
    this.#unconfirm(place);
    const { first } = place.keys;
    if (first && place.budget.users > 1) this.#woken.add(first);
    if (first) this.#askAgain(first);
  }

  #getInLine(place: Place, leavesReserve: boolean): void {
    place.isWanted = true;
    if (this.#ticket === Infinity) this.#ticket = drawTicket();
    stand(place.budget, place, rankOf(this.#ticket, leavesReserve));
  }

  #stepOut(place: Place | undefined): void {
    if (place) stepOut(place.budget, place);
  }
}
