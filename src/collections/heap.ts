/** An item that knows its place in a heap, so that it can be removed in O(log n). */
export class HeapItem {
  sortKey = 0;
  /** Breaks ties in the order of insertion. */
  heapOrder = 0;
  /** -1 while in no heap. */
  heapIndex = -1;
}

function bySortKey(a: HeapItem, b: HeapItem): boolean {
  return a.sortKey < b.sortKey || (a.sortKey === b.sortKey && a.heapOrder < b.heapOrder);
}

/** A stable binary min-heap. */
export class Heap<T extends HeapItem> {
  readonly items: T[] = [];
  readonly #precedes: (a: T, b: T) => boolean;
  #inserted = 0;

  constructor(precedes: (a: T, b: T) => boolean = bySortKey) {
    this.#precedes = precedes;
  }

  get first(): T | undefined {
    return this.items.length > 0 ? this.items[0] : undefined;
  }

  /** Inserts the item, or moves it if it is already here. */
  set(item: T, sortKey: number): void {
    item.sortKey = sortKey;
    item.heapOrder = this.#inserted++;
    this.#place(item, item.heapIndex < 0 ? this.items.push(item) - 1 : item.heapIndex);
  }

  /** Does nothing to an item that is in no heap. */
  remove(item: T): void {
    if (item.heapIndex < 0) return;
    const last = this.items.pop() as T;
    if (last !== item) this.#place(last, item.heapIndex);
    item.heapIndex = -1;
    // Popping alone keeps the array's storage at its largest size.
    if (this.items.length === 0 && this.#inserted > 1024) this.items.length = this.#inserted = 0;
  }

  #place(item: T, from: number): void {
    const items = this.items;
    const precedes = this.#precedes;
    let index = from;
    for (;;) {
      let other = (index - 1) >> 1;
      if (index === 0 || !precedes(item, items[other])) {
        other = 2 * index + 1;
        if (other + 1 < items.length && precedes(items[other + 1], items[other])) other++;
        if (other >= items.length || !precedes(items[other], item)) break;
      }
      items[index] = items[other];
      items[index].heapIndex = index;
      index = other;
      items[index] = item;
    }
    items[index] = item;
    item.heapIndex = index;
  }
}
