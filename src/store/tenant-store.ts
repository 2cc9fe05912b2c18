import { Heap, HeapItem } from '../collections/heap.js';
import type { Linked } from '../collections/list.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import { amountIn } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { TenantCounts } from '../task/counts.js';
import type { Task } from '../task/task.js';
import { Seat, Seats } from './seats.js';
import type { TaskStore } from './task-store.js';

/** One turn counts for at most this, or the counts would grow too large to tell small amounts apart. */
const LARGEST_TURN = 1e12;

/** A tenant's seat. It is in the order while the tenant is not blocked, and one of its lanes is in play. */
class TenantSeat<T extends Linked<T>> extends Seat {
  /** The lanes in play, which take turns. */
  readonly lanes = new Ranked<Lane<T>>();
  isBlocked = false;
  /** The time on the seat's clock when it last left the order. */
  leftAt = 0;
}

/** The ready tasks of one tenant at one key. It is in play, or parked since its key was blocked. */
class Lane<T extends Linked<T>> extends HeapItem implements Linked<Lane<T>> {
  previous: Lane<T> | undefined = undefined;
  next: Lane<T> | undefined = undefined;
  readonly tasks = new Ranked<T>();
  readonly seat: TenantSeat<T>;
  readonly ofKey: KeyLanes<T>;
  /** The priority of its first task. Undefined while that is a retry which keeps its place through a backoff. */
  rank: number | undefined = undefined;
  parking: Parking<T> | undefined = undefined;
  /** The parking's time when the lane came there. */
  parkedAt = 0;

  constructor(seat: TenantSeat<T>, ofKey: KeyLanes<T>) {
    super();
    this.seat = seat;
    this.ofKey = ofKey;
  }
}

/**
 * The parked lanes of one key at one priority. Its time stands still while the key is blocked, so its tenants neither save
 * up nor are let off meanwhile. Once the key is open it has one seat for all, and hands back a lane each time that comes first.
 */
class Parking<T extends Linked<T>> extends Seat {
  /** By the time at which each is due a turn. */
  readonly lanes = new Heap<Lane<T>>();
  /** The parking's time when the key was last blocked, and the time on its clock when the key then opened. */
  stoppedAt = 0;
  openedAt: number | undefined = undefined;

  get time(): number {
    return this.stoppedAt + this.clock.now - (this.openedAt ?? this.clock.now);
  }
}

class KeyLanes<T extends Linked<T>> {
  readonly bySeat = new SteadyMap<Seat, Lane<T>>();
  readonly inPlay = new Heap<Lane<T>>();
  readonly parkings = new Map<number, Parking<T>>();
  isBlocked = false;
}

/**
 * The store of a queue that has tenants. At equal priority the turn goes to the tenant that has had least for its weight,
 * and within a tenant its keys take turns. One that comes back is lifted to the least of the others, so it saves up
 * nothing. Blocking a key or a tenant costs the same however many of the other kind it has.
 */
export class TenantStore<T extends Task & Linked<T>> implements TaskStore<T> {
  readonly #seats = new Seats();
  readonly #byKey = new SteadyMap<string | undefined, KeyLanes<T>>();
  /** The tasks without a tenant count as one. */
  readonly #nobody: Pick<TenantCounts, 'weight' | 'seat'> = { weight: 1, seat: undefined };
  readonly #settings: { readonly fairBy: string };

  constructor(settings: { readonly fairBy: string }) {
    this.#settings = settings;
  }

  add(task: T, atFront = false, inKeyOnly = false): void {
    const seat = this.#seatOf(task.ofTenant);
    const ofKey = this.#byKey.get(task.key) ?? this.#byKey.add(task.key, new KeyLanes());
    const lane = ofKey.bySeat.get(seat) ?? ofKey.bySeat.add(seat, new Lane(seat, ofKey));
    const isFirstTurn = atFront && !inKeyOnly;
    lane.tasks.add(task, task.priority, atFront);
    this.#requeue(lane, isFirstTurn, isFirstTurn);
  }

  remove(task: T, tookTurn: boolean): void {
    const lane = this.laneOf(task) as Lane<T>;
    const { bySeat } = lane.ofKey;
    lane.tasks.remove(task, task.priority);
    this.#requeue(lane, lane.next !== undefined && tookTurn);
    if (!lane.tasks.first) bySeat.delete(lane.seat);
    if (bySeat.size === 0) this.#byKey.delete(task.key);
  }

  peek(): T | undefined {
    let first = this.#seats.first;
    for (; first instanceof Parking; first = this.#seats.first) this.#unpark(first.lanes.first as Lane<T>);
    return (first as TenantSeat<T> | undefined)?.lanes.first?.tasks.first;
  }

  block(key: string | undefined): void {
    const ofKey = this.#setBlocked(key, true);
    while (ofKey?.inPlay.first) this.#park(ofKey.inPlay.first);
  }

  unblock(key: string | undefined): void {
    this.#setBlocked(key, false);
  }

  list(key: string | undefined): T[] {
    return (this.#byKey.get(key)?.bySeat.values() ?? []).flatMap(({ tasks }) => tasks.toArray());
  }

  /** Makes `peek` pass over the tenant, or no longer. */
  blockTenant(tenant: TenantCounts, isBlocked: boolean): void {
    const seat = this.#seatOf(tenant);
    seat.isBlocked = isBlocked;
    this.#reseat(seat);
  }

  /** Undefined unless tasks of the same tenant and key are ready. */
  laneOf({ ofTenant, key }: T, name = key): Lane<T> | undefined {
    return this.#byKey.get(name)?.bySeat.get(this.#seatOf(ofTenant));
  }

  /** The task has its turn, whether or not it is in here. Gives a function that undoes this once the task is back. */
  charge(task: T): () => void {
    const seat = this.#seatOf(task.ofTenant);
    if (seat.heapIndex < 0) seat.count = Math.max(seat.count, seat.clock.now);
    this.#seats.moveTo(seat, task.priority);
    const { count, clock, ticket } = seat;
    const { now } = clock;
    this.#seats.charge(seat, this.#shareOf(task, task.spec.cost));
    return () => {
      clock.now = now;
      this.#seats.reorder(Object.assign(seat, { count, clock, ticket }));
    };
  }

  /** An attempt of the task has turned out to cost more or less. */
  correct(task: T, before: Amounts, after: Amounts): void {
    const change = this.#shareOf(task, after) - this.#shareOf(task, before);
    const seat = this.#seatOf(task.ofTenant);
    const lane = this.laneOf(task, task.spec.terms.line?.name);
    this.#seats.correct(seat, task.priority, change);
    if (!lane?.parking) return;
    lane.parking.lanes.set(lane, lane.sortKey + change);
    this.#offer(lane.parking, lane.rank as number);
  }

  #shareOf({ ofTenant }: T, cost: Amounts): number {
    return Math.min(amountIn(cost, this.#settings.fairBy) / (ofTenant?.weight ?? 1), LARGEST_TURN);
  }

  #seatOf(tenant: Pick<TenantCounts, 'seat'> = this.#nobody): TenantSeat<T> {
    tenant.seat ??= new TenantSeat();
    return tenant.seat as TenantSeat<T>;
  }

  /** A lane keeps its place unless its priority changed or it must `move`. */
  #requeue(lane: Lane<T>, move: boolean, atFront = false): void {
    const { first } = lane.tasks;
    const rank = first?.keepsPlace && first.extras?.due ? undefined : first?.priority;
    if (rank === lane.rank && !move) return;
    if (lane.parking) this.#unpark(lane);
    if (lane.rank !== undefined) this.#leavePlay(lane);
    lane.rank = rank;
    if (rank !== undefined) this.#enterPlay(lane, atFront);
    this.#reseat(lane.seat);
    if (rank !== undefined && lane.ofKey.isBlocked) this.#park(lane);
  }

  #enterPlay(lane: Lane<T>, atFront = false): void {
    lane.seat.lanes.add(lane, lane.rank as number, atFront);
    lane.ofKey.inPlay.set(lane, 0);
  }

  #leavePlay(lane: Lane<T>): void {
    lane.seat.lanes.remove(lane, lane.rank as number);
    lane.ofKey.inPlay.remove(lane);
  }

  /** If it was out of the order, it comes back `lead` ahead of its clock. By default, that is what it still owes. */
  #reseat(seat: TenantSeat<T>, lead = Math.max(0, seat.count - seat.clock.now)): void {
    const rank = seat.isBlocked ? undefined : seat.lanes.first?.rank;
    const wasOut = seat.heapIndex < 0;
    if (rank === undefined) {
      if (!wasOut) seat.leftAt = seat.clock.now;
      this.#seats.remove(seat);
    } else if (wasOut || seat.sortKey !== -rank) {
      if (wasOut) seat.count = seat.clock.now + lead;
      this.#seats.add(seat, rank);
    }
  }

  #park(lane: Lane<T>): void {
    const { seat, ofKey } = lane;
    const rank = lane.rank as number;
    const parking = ofKey.parkings.get(rank) ?? new Parking<T>();
    ofKey.parkings.set(rank, parking);
    this.#leavePlay(lane);
    [lane.parking, lane.parkedAt] = [parking, parking.time];
    parking.lanes.set(lane, parking.time + (seat.isBlocked ? 0 : seat.count - seat.clock.now));
    this.#reseat(seat);
  }

  #unpark(lane: Lane<T>): void {
    const { seat, ofKey } = lane;
    const [parking, rank] = [lane.parking as Parking<T>, lane.rank as number];
    lane.parking = undefined;
    parking.lanes.remove(lane);
    this.#enterPlay(lane);
    this.#reseat(seat, seat.count - seat.leftAt - (parking.time - lane.parkedAt));
    if (!parking.lanes.first) ofKey.parkings.delete(rank);
    this.#offer(parking, rank);
  }

  /** Seats an open parking where its first lane would sit. */
  #offer(parking: Parking<T>, rank: number): void {
    const { first } = parking.lanes;
    if (first && parking.openedAt !== undefined) {
      parking.count = parking.clock.now + first.sortKey - parking.time;
      this.#seats.add(parking, rank);
    } else this.#seats.remove(parking);
  }

  #setBlocked(key: string | undefined, isBlocked: boolean): KeyLanes<T> | undefined {
    const ofKey = this.#byKey.get(key);
    if (ofKey) ofKey.isBlocked = isBlocked;
    for (const [rank, parking] of ofKey?.parkings ?? []) {
      parking.stoppedAt = parking.time;
      this.#seats.moveTo(parking, rank);
      parking.openedAt = isBlocked ? undefined : parking.clock.now;
      this.#offer(parking, rank);
    }
    return ofKey;
  }
}
