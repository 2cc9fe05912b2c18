import type { Linked } from '../collections/list.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Task } from '../task/task.js';

/** Another way to look at the waiting tasks. It is built on first use, so a queue that never needs it pays nothing. */
export interface TaskIndex<T> {
  /** May be called again for a task whose priority has changed. */
  add(task: T): void;
  remove(task: T): void;
}

/** Finds waiting tasks by their promise or id. Several may share an id. */
export function byHandle<T extends Task>(by: 'id' | 'promise'): TaskIndex<T> & { find(handle: unknown): T[] } {
  const tasks = new SteadyMap<unknown, Set<T>>();
  return {
    find: (handle) => [...(tasks.get(handle) ?? [])],
    add: (task) => (tasks.get(task[by]) ?? tasks.add(task[by], new Set())).add(task),
    remove(task) {
      const same = tasks.get(task[by]);
      if (same?.delete(task) && same.size === 0) tasks.delete(task[by]);
    },
  };
}

export interface Entry<T> extends Linked<Entry<T>> {
  task: T;
  rank: number;
}

/** The tasks that overflow may push out, by rank and then by arrival. A retry is never among them. */
export function byRank<T extends Task>(rankOf: (task: T) => number): TaskIndex<T> & { entries: Ranked<Entry<T>> } {
  const entries = new Ranked<Entry<T>>();
  const entryOf = new Map<T, Entry<T>>();
  function remove(task: T): void {
    const entry = entryOf.get(task);
    if (entry) entries.remove(entry, entry.rank);
    entryOf.delete(task);
  }
  function add(task: T): void {
    const rank = rankOf(task);
    if (task.failures > 0 || entryOf.get(task)?.rank === rank) return;
    remove(task);
    const entry = { previous: undefined, next: undefined, task, rank };
    entryOf.set(task, entry);
    entries.add(entry, rank);
  }
  return { entries, add, remove };
}
