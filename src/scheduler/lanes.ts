import { Heap } from '../collections/heap.js';
import { List } from '../collections/list.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Policy } from '../policies/policy.js';
import { now } from '../time/clock.js';
import { Lane } from './lane.js';
import type { Scheduler } from './scheduler.js';

/** How many forgotten keys keep their counts, so that a summary can be read after the work is done. */
const KEPT_COUNTS = 1000;

/** A queue's keys. An idle one is forgotten in passing, by later work, so that no timer outlives the work. */
export class Lanes {
  readonly keyless: Lane;
  readonly #owner: Scheduler;
  readonly #byKey = new SteadyMap<string, Lane>();
  /** Idle, by the time at which their limits run out. */
  readonly #resting = new Heap<Lane>();
  /** Forgotten but for their counts, oldest first. */
  readonly #spent = new List<Lane>();
  #spentCount = 0;

  constructor(owner: Scheduler) {
    this.#owner = owner;
    this.keyless = new Lane(owner, undefined);
  }

  find(key: string | undefined): Lane | undefined {
    return key === undefined ? this.keyless : this.#byKey.get(key);
  }

  all(): Lane[] {
    return [this.keyless, ...this.#byKey.values()];
  }

  /** The key's lane, with its policies. Follow with `rest` in case no work is added. Throws if `perKey` does. */
  open(key: string | undefined, at: number): Lane {
    if (this.#resting.first) this.#forgetDue(at);
    if (key === undefined) return this.keyless;
    let lane = this.#byKey.get(key);
    if (!lane || lane.spent) {
      const policies = this.policiesFor(key, this.#owner.settings.perKey);
      // Looked up again, because `perKey` may itself have used the queue.
      lane = this.#byKey.get(key) ?? this.#byKey.add(key, new Lane(this.#owner, key));
      this.#revive(lane);
      lane.setPolicies(policies, this.#owner.gate.budgets);
    }
    this.#resting.remove(lane);
    return lane;
  }

  policiesFor(key: string, perKey: ((key: string) => readonly Policy[]) | undefined): readonly Policy[] {
    const policies = perKey?.(key) ?? [];
    this.#owner.remote?.accept(policies, key);
    return policies;
  }

  /** Starts to forget the lane, if it is idle. */
  rest(lane: Lane): void {
    if (lane.key === undefined || lane.spent || lane.stats.size + lane.stats.running > 0) return;
    const at = now();
    this.#review(lane, at);
    this.#forgetDue(at);
  }

  #forgetDue(at: number): void {
    while (this.#resting.first && this.#resting.first.sortKey <= at) this.#review(this.#resting.first, at);
  }

  #review(lane: Lane, at: number): void {
    const freshAt = this.#freshAt(lane, at);
    if (freshAt > at) {
      this.#resting.set(lane, freshAt);
      return;
    }
    this.#resting.remove(lane);
    lane.setPolicies([]);
    lane.spent = true;
    this.#spent.add(lane);
    if (++this.#spentCount <= KEPT_COUNTS) return;
    const oldest = this.#spent.first as Lane;
    this.#revive(oldest);
    oldest.spent = true;
    this.#byKey.delete(oldest.key as string);
  }

  #freshAt(lane: Lane, at: number): number {
    let freshAt = lane.heldUntil || at;
    try {
      // A policy that was handed out twice is kept by the user, and its history with it.
      for (const budget of lane.budgets) if (budget.users === 1) freshAt = Math.max(freshAt, budget.freshAt(at));
    } catch (error) {
      this.#owner.faultSoon(error);
      return Infinity;
    }
    return Number.isNaN(freshAt) ? Infinity : freshAt;
  }

  #revive(lane: Lane): void {
    if (!lane.spent) return;
    lane.spent = false;
    this.#spent.remove(lane);
    this.#spentCount--;
  }
}
