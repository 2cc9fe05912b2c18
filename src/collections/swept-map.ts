const LEAST_SWEPT = 1024;

/** A map that drops its stale entries whenever it has doubled, so it needs no timer and costs O(1) an entry. */
export class SweptMap<K, V> extends Map<K, V> {
  #sweepAtSize = LEAST_SWEPT;

  sweepIfGrown(isStale: (value: V) => boolean): void {
    if (this.size < this.#sweepAtSize) return;
    for (const [key, value] of this) if (isStale(value)) this.delete(key);
    this.#sweepAtSize = Math.max(LEAST_SWEPT, 2 * this.size);
  }
}
