import type { Linked } from '../collections/list.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { StoredTask, TaskStore } from './task-store.js';

/** The ready tasks of one key. */
class Line<T extends Linked<T>> implements Linked<Line<T>> {
  previous: Line<T> | undefined = undefined;
  next: Line<T> | undefined = undefined;
  readonly tasks = new Ranked<T>();
  blocked = false;
  /** The priority at which it waits for a turn: that of its first task. Undefined while empty or blocked. */
  rank: number | undefined = undefined;
}

/** The default store: higher priority first, keys in turn at equal priority, and arrival order within a key. */
export class MemoryStore<T extends StoredTask & Linked<T>> implements TaskStore<T> {
  readonly #keyless = new Line<T>();
  readonly #lines = new SteadyMap<string, Line<T>>();
  /** Blocked lines are not in here, so they cost nothing when the next task is picked. */
  readonly #turns = new Ranked<Line<T>>();

  add(task: T, atFront = false, inKeyOnly = false): void {
    const line = this.#lineOf(task.key) ?? this.#lines.add(task.key as string, new Line());
    line.tasks.add(task, task.priority, atFront);
    const isFirstTurn = atFront && !inKeyOnly;
    this.#requeue(line, isFirstTurn, isFirstTurn);
  }

  remove(task: T, tookTurn: boolean): void {
    const key = task.key;
    const line = this.#lineOf(key) as Line<T>;
    line.tasks.remove(task, task.priority);
    this.#requeue(line, line.next !== undefined && tookTurn);
    if (key !== undefined && !line.tasks.first) this.#lines.delete(key);
  }

  peek(): T | undefined {
    return this.#turns.first?.tasks.first;
  }

  block(key: string | undefined): void {
    this.#setBlocked(key, true);
  }

  unblock(key: string | undefined): void {
    this.#setBlocked(key, false);
  }

  list(key: string | undefined): T[] {
    return this.#lineOf(key)?.tasks.toArray() ?? [];
  }

  #lineOf(key: string | undefined): Line<T> | undefined {
    return key === undefined ? this.#keyless : this.#lines.get(key);
  }

  #setBlocked(key: string | undefined, blocked: boolean): void {
    const line = this.#lineOf(key);
    if (!line) return;
    line.blocked = blocked;
    this.#requeue(line, false);
  }

  /** A line keeps its place unless its priority changed or it must `move`. */
  #requeue(line: Line<T>, move: boolean, atFront = false): void {
    const rank = line.blocked ? undefined : line.tasks.first?.priority;
    if (rank === line.rank && !move) return;
    if (line.rank !== undefined) this.#turns.remove(line, line.rank);
    if (rank !== undefined) this.#turns.add(line, rank, atFront);
    line.rank = rank;
  }
}
