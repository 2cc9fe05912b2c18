import { Heap, HeapItem } from '../collections/heap.js';
import type { Task } from '../task/task.js';

class Place<T> extends HeapItem {
  readonly task: T;

  constructor(task: T) {
    super();
    this.task = task;
  }
}

/**
 * The waiting retries that keep their places, for each tenant, key and priority in the order of their first starts. A store can
 * only put a task at its very front, so just the first of each is in there.
 */
export class KeptPlaces<T extends Task> {
  readonly #lines = new Map<string, Heap<Place<T>>>();
  readonly #places = new Map<T, Place<T>>();

  /** The first of those with the task's tenant, key and priority. */
  firstLike(task: T): T | undefined {
    return this.#lines.get(lineOf(task))?.first?.task;
  }

  add(task: T): void {
    const [place, line] = [new Place(task), this.#lines.get(lineOf(task)) ?? new Heap<Place<T>>()];
    line.set(place, task.extras?.place as number);
    this.#lines.set(lineOf(task), line);
    this.#places.set(task, place);
  }

  delete(task: T): void {
    const [place, line] = [this.#places.get(task), this.#lines.get(lineOf(task))];
    if (!place || !line) return;
    this.#places.delete(task);
    line.remove(place);
    if (!line.first) this.#lines.delete(lineOf(task));
  }
}

const lineOf = ({ key, priority, spec }: Task): string => JSON.stringify([priority, key, spec.terms.tenant]);
