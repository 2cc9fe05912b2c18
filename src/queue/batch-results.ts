// Calls the function of a batch, and finds each item's own result in what it gives.
import { invalid, isThenable } from '../checks.js';
import { RetryAfterError, withoutNoRetry } from '../task/errors.js';
import { rejection } from '../task/task.js';

/** `instanceof` is not enough: under Jest, Node's own objects are from another realm. */
const isA = (value: unknown, tag: string): boolean => Object.prototype.toString.call(value) === `[object ${tag}]`;

/** What an item's promise is to resolve to. An `Error` rejects it. */
export function outcomeOf(result: unknown): unknown {
  return result instanceof Error || isA(result, 'Error') ? rejection(withoutNoRetry(result)) : result;
}

export const isRefusal = (result: unknown): result is RetryAfterError => result instanceof RetryAfterError;

export const isPending = (results: unknown[]): boolean => results.some(isThenable);

/** Results that come too late or in a wrong number reach nobody, and their rejections must not end the process. */
export function ignoreRejections(results: unknown): void {
  if (!Array.isArray(results) && !isA(results, 'Map')) return;
  for (const result of (results as unknown[]).values()) if (result instanceof Promise) result.catch(() => {});
}

/** The array of items that the function gets. It may sort them, and its results are then in that order. */
export class SentItems<Entry extends { item: unknown }> {
  readonly items: unknown[];
  #entries: Entry[];

  constructor(entries: Entry[]) {
    this.#entries = entries;
    this.items = entries.map(({ item }) => item);
    // The order is noted at once, since the function may go on to empty the array.
    const sort = (compare?: (a: unknown, b: unknown) => number): unknown[] => {
      Array.prototype.sort.call(this.items, compare);
      this.#followOrder();
      return this.items;
    };
    Object.defineProperty(this.items, 'sort', { value: sort, writable: true, configurable: true });
  }

  /** Throws if `results` is neither a `Map` nor an array of the right length. */
  match(results: unknown): Map<Entry, unknown> {
    if (isA(results, 'Map')) {
      const byItem = results as Map<unknown, unknown>;
      const missing = (): Error => new Error("The Map from batch's fn has no result for this item");
      return new Map(
        this.#entries.map((entry) => [entry, byItem.has(entry.item) ? byItem.get(entry.item) : missing()]),
      );
    }
    const takes = `a Map, or an array with one result for each of its ${this.#entries.length} items`;
    if (!Array.isArray(results)) throw invalid("The result of batch's fn", takes, results);
    if (results.length !== this.#entries.length)
      throw new TypeError(`batch's fn must return ${takes}, got ${results.length}`);
    this.#followOrder();
    return new Map(this.#entries.map((entry, index) => [entry, results[index]]));
  }

  /** Puts the entries in the order of the array, if that still holds just their items. */
  #followOrder(): void {
    const { items } = this;
    if (items.length !== this.#entries.length || this.#entries.every(({ item }, index) => item === items[index]))
      return;
    const byItem = new Map<unknown, Entry[]>();
    for (const entry of [...this.#entries].reverse())
      if (!byItem.get(entry.item)?.push(entry)) byItem.set(entry.item, [entry]);
    const ordered = items.map((item) => byItem.get(item)?.pop());
    if (!ordered.includes(undefined)) this.#entries = ordered as Entry[];
  }
}
