import { Heap, HeapItem } from '../collections/heap.js';
import { identityOf } from '../identity.js';
import { type Wait, waitFor } from '../limits/answer.js';
import type { SideLine } from '../task/side-line.js';
import type { Task } from '../task/task.js';

/** Steps of this share of a line visit all parts of it evenly. */
const GOLDEN = 0.618034;

class Place extends HeapItem {
  readonly task: Task;

  constructor(task: Task) {
    super();
    this.task = task;
  }
}

/** Higher priority first, and then in the order of their coming. */
class Line implements SideLine<Task> {
  readonly #order = new Heap<Place>();
  readonly #places = new Map<Task, Place>();
  readonly #recall: (task: Task) => void;
  readonly #onEmpty: () => void;
  #leader: Task | undefined;
  #picks = 0;

  constructor(recall: (task: Task) => void, onEmpty: () => void) {
    this.#recall = recall;
    this.#onEmpty = onEmpty;
  }

  add(task: Task, until: number): number {
    const place = this.#places.get(task) ?? new Place(task);
    if (place.heapIndex < 0 || place.sortKey !== -task.priority) this.#order.set(place, -task.priority);
    this.#places.set(task, place);
    if (task.priority > (this.#leader?.priority ?? -Infinity)) this.#leader = task;
    return task === this.#leader ? until : Infinity;
  }

  remove(task: Task): void {
    this.#order.remove(this.#places.get(task) as Place);
    this.#places.delete(task);
    if (this.#places.size === 0) this.#onEmpty();
    if (task === this.#leader) this.wake();
  }

  /** Asks again about the first. */
  wake(): void {
    this.#lead(this.#order.first);
  }

  /** Lets a task from somewhere else in the line lead it. */
  pickAnother(): void {
    const { items } = this.#order;
    this.#lead(items[Math.floor(((++this.#picks * GOLDEN) % 1) * items.length)]);
  }

  #lead(place: Place | undefined): void {
    this.#leader = place?.task;
    if (place) this.#recall(place.task);
  }
}

/** What side lines need of their queue. */
export interface LinesHost {
  recall(task: Task): void;
  /** The lines in which calls of pools wait. Any key that recovers may take those. */
  readonly pooled: Set<{ wake(): void }>;
}

/** The side lines of one gate of one key. A line is made for its first task, and dropped with its last. */
export class SideLines {
  readonly #host: LinesHost;
  /** By name, and then by the key or pool and the tenant whose tasks they are, so that no line's leader waits behind another's tasks. */
  readonly #lines = new Map<string, Map<string, Line>>();

  constructor(host: LinesHost) {
    this.#host = host;
  }

  /** The answer for a task that is to wait in the named line. All tasks of one name must wait for the same thing. */
  waitIn(name: string, by: Wait['by'], ms: number): Wait {
    return { ...waitFor('task', by, ms), lineFor: (task) => this.#lineFor(name, task) };
  }

  has(name: string): boolean {
    return this.#lines.has(name);
  }

  wake(name: string): void {
    for (const line of [...(this.#lines.get(name)?.values() ?? [])]) line.wake();
  }

  wakeAll(): void {
    for (const name of [...this.#lines.keys()]) this.wake(name);
    for (const line of [...this.#host.pooled]) line.wake();
  }

  pickAnother(name: string): void {
    for (const line of this.#lines.get(name)?.values() ?? []) line.pickAnother();
  }

  #lineFor(name: string, { ofKey, spec }: Task): Line {
    const owner = `${identityOf(ofKey)} ${identityOf(spec.terms.tenant)}`;
    const { recall, pooled } = this.#host;
    const named = this.#lines.get(name) ?? new Map<string, Line>();
    const line =
      named.get(owner) ??
      new Line(recall, () => {
        pooled.delete(line);
        if (named.delete(owner) && named.size === 0) this.#lines.delete(name);
      });
    this.#lines.set(name, named.set(owner, line));
    if (spec.terms.line) pooled.add(line);
    return line;
  }
}
