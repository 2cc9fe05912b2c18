import { Heap, HeapItem } from './heap.js';
import { type Linked, List } from './list.js';
import { SteadyMap } from './steady-map.js';

class Level<T extends Linked<T>> extends HeapItem {
  readonly items = new List<T>();
  rank = 0;
}

/** Items by rank, highest first, and in arrival order within a rank. Costs O(log) in the number of distinct ranks. */
export class Ranked<T extends Linked<T>> {
  /** Empty only if there is no item at all. */
  #top = new Level<T>();
  /** Made when a second rank appears: most keys never see one. */
  #levels: { byRank: SteadyMap<number, Level<T>>; heap: Heap<Level<T>> } | undefined;

  get first(): T | undefined {
    return this.#top.items.first;
  }

  /** The newest item of the highest rank. */
  get lastOfTop(): T | undefined {
    return this.#top.items.last;
  }

  add(item: T, rank: number, atFront = false): void {
    if (this.first === undefined) this.#top.rank = rank;
    (this.#levelOf(rank) ?? this.#addLevel(rank)).items.add(item, atFront);
  }

  /** `rank` must be the one that the item was added with. */
  remove(item: T, rank: number): void {
    const level = this.#levelOf(rank) as Level<T>;
    level.items.remove(item);
    if (this.#levels === undefined || level.items.first) return;
    const { byRank, heap } = this.#levels;
    byRank.delete(rank);
    heap.remove(level);
    if (heap.first) this.#top = heap.first;
    else this.#levels = undefined;
  }

  toArray(): T[] {
    const levels = this.#levels?.byRank.values().sort((a, b) => b.rank - a.rank) ?? [this.#top];
    return levels.flatMap((level) => level.items.toArray());
  }

  #levelOf(rank: number): Level<T> | undefined {
    return rank === this.#top.rank ? this.#top : this.#levels?.byRank.get(rank);
  }

  #addLevel(rank: number): Level<T> {
    const level = new Level<T>();
    level.rank = rank;
    const unlisted = this.#levels ? [level] : [this.#top, level];
    this.#levels ??= { byRank: new SteadyMap(), heap: new Heap() };
    const { byRank, heap } = this.#levels;
    for (const each of unlisted) heap.set(byRank.add(each.rank, each), -each.rank);
    this.#top = heap.first as Level<T>;
    return level;
  }
}
