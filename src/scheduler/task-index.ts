import type { Linked } from '../collections/list.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Task } from './task.js';

/** Another way to look at the waiting tasks. It is built on first use, so a queue that never needs it pays nothing. */
export interface TaskIndex {
  add(task: Task): void;
  remove(task: Task): void;
}

/** Finds waiting tasks by their promise or id. Several may share an id. */
export class HandleIndex implements TaskIndex {
  readonly #byHandle = new SteadyMap<unknown, Set<Task>>();
  readonly #handleOf: (task: Task) => unknown;

  constructor(handleOf: (task: Task) => unknown) {
    this.#handleOf = handleOf;
  }

  find(handle: unknown): Task[] {
    return [...(this.#byHandle.get(handle) ?? [])];
  }

  add(task: Task): void {
    const handle = this.#handleOf(task);
    (this.#byHandle.get(handle) ?? this.#byHandle.add(handle, new Set())).add(task);
  }

  remove(task: Task): void {
    const handle = this.#handleOf(task);
    const tasks = this.#byHandle.get(handle);
    if (tasks?.delete(task) && tasks.size === 0) this.#byHandle.delete(handle);
  }
}

interface Entry extends Linked<Entry> {
  task: Task;
  rank: number;
}

/** The tasks that overflow may push out, by rank and then by arrival. A retry is never among them. */
export class VictimIndex implements TaskIndex {
  readonly entries = new Ranked<Entry>();
  readonly #byTask = new Map<Task, Entry>();
  readonly #rankOf: (task: Task) => number;

  constructor(rankOf: (task: Task) => number) {
    this.#rankOf = rankOf;
  }

  add(task: Task): void {
    if (task.failures > 0 || this.#byTask.get(task)?.rank === this.#rankOf(task)) return;
    this.remove(task);
    const entry = { previous: undefined, next: undefined, task, rank: this.#rankOf(task) };
    this.#byTask.set(task, entry);
    this.entries.add(entry, entry.rank);
  }

  remove(task: Task): void {
    const entry = this.#byTask.get(task);
    if (!entry) return;
    this.#byTask.delete(task);
    this.entries.remove(entry, entry.rank);
  }
}
