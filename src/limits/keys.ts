import { Heap } from '../collections/heap.js';
import { List } from '../collections/list.js';
import { SteadyMap } from '../collections/steady-map.js';
import { now } from '../time/clock.js';
import { Key } from './scope.js';

/** How many forgotten keys keep their counts, so that a summary can be read after the work is done. */
const KEPT_COUNTS = 1000;

/** Makes a key's policies, and gives a function that puts them on it. */
export type Equip = (name: string) => (key: Key) => void;

/** A queue's keys, or its tenants. An idle one is forgotten in passing, by later work, so that no timer outlives the work. */
export class Keys {
  readonly keyless = new Key();
  /** The lines of the pools that have waiting calls. */
  readonly lines = new Set<Key>();
  readonly #Kind: typeof Key;
  readonly #equip: Equip;
  readonly #fault: (error: unknown) => void;
  readonly #byName = new SteadyMap<string, Key>();
  /** By the time at which their limits run out. */
  readonly #idle = new Heap<Key>();
  /** Oldest first. */
  readonly #forgotten = new List<Key>();
  #forgottenCount = 0;

  constructor(Kind: typeof Key, equip: Equip, fault: (error: unknown) => void) {
    this.#Kind = Kind;
    this.#equip = equip;
    this.#fault = fault;
  }

  find(name: string | undefined): Key | undefined {
    return name === undefined ? this.keyless : this.#byName.get(name);
  }

  all(): Key[] {
    return [this.keyless, ...this.#byName.values(), ...this.lines];
  }

  /** The key, with its policies. Follow with `rest` in case no work is added. Throws if `perKey` does. */
  open(name: string | undefined, at: number): Key {
    if (this.#idle.first !== undefined) this.#forgetDue(at);
    return name === undefined ? this.keyless : this.#openNamed(name);
  }

  #openNamed(name: string): Key {
    let key = this.#byName.get(name);
    if (!key || key.isForgotten) {
      const putPolicies = this.#equip(name);
      // Looked up again, because `perKey` may itself have used the queue.
      key = this.#byName.get(name);
      if (!key || key.isForgotten) {
        if (key) this.#unlist(key);
        key ??= this.#byName.add(name, new this.#Kind(name));
        key.isForgotten = false;
        putPolicies(key);
      }
    }
    if (!key.wait) this.#idle.remove(key);
    return key;
  }

  /** Starts to forget the key, if it is idle. */
  rest(key: Key): void {
    if (key.name === undefined || key.isForgotten || key.guests || key.stats.size + key.stats.running > 0) return;
    const at = now();
    this.#review(key, at);
    this.#forgetDue(at);
  }

  #forgetDue(at: number): void {
    while (this.#idle.first && this.#idle.first.sortKey <= at) this.#review(this.#idle.first, at);
  }

  #review(key: Key, at: number): void {
    let freshAt = Math.max(key.keptUntil, key.holdEndsAt, key.health?.freshAt() ?? 0, key.lessons?.freshAt() ?? 0);
    try {
      // A policy that was handed out twice is kept by the user, and its history with it.
      for (const budget of key.budgets) if (budget.users === 1) freshAt = Math.max(freshAt, budget.freshAt(at));
    } catch (error) {
      this.#fault(error);
      freshAt = Infinity;
    }
    if (!(freshAt <= at)) {
      this.#idle.set(key, freshAt || Infinity);
      return;
    }
    this.#idle.remove(key);
    key.lessons = key.health = undefined;
    key.setPolicies([], false);
    key.isForgotten = true;
    this.#forgotten.add(key);
    if (++this.#forgottenCount <= KEPT_COUNTS) return;
    const oldest = this.#forgotten.first as Key;
    this.#unlist(oldest);
    this.#byName.delete(oldest.name as string);
  }

  #unlist(key: Key): void {
    this.#forgotten.remove(key);
    this.#forgottenCount--;
  }
}
