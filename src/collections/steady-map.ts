/**
 * A map whose keys may come and go at constant cost. In V8, deleting and adding one key again and again in a large
 * `Map` chains the dead entries, and a miss then costs O(size). This one blanks entries and sweeps them in batches.
 */
export class SteadyMap<K, V> {
  #entries = new Map<K, V | undefined>();
  size = 0;

  get(key: K): V | undefined {
    return this.#entries.get(key);
  }

  /** The key must be absent. */
  add(key: K, value: V): V {
    this.#entries.set(key, value);
    this.size++;
    return value;
  }

  /** The key must be present. */
  delete(key: K): void {
    this.#entries.set(key, undefined);
    if (this.#entries.size <= 4 * --this.size + 32 && this.size > 0) return;
    const kept = new Map<K, V>();
    for (const [other, value] of this.#entries) if (value !== undefined) kept.set(other, value);
    this.#entries = kept;
  }

  values(): V[] {
    return [...this.#entries.values()].filter((value) => value !== undefined);
  }
}
