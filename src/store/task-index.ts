import type { Linked } from '../collections/list.js';
import { Ranked } from '../collections/ranked.js';
import { SteadyMap } from '../collections/steady-map.js';
import type { Caller, Task } from '../task/task.js';

/** Another way to look at the waiting tasks. It is built on first use, so a queue that never needs it pays nothing. */
export interface TaskIndex<T> {
  /** May be called again for a task whose priority has changed. */
  add(task: T): void;
  remove(task: T): void;
}

export interface HandleIndex<T extends Task> extends TaskIndex<T> {
  find(handle: unknown): Caller[];
  /** For a caller that joins or leaves a waiting task. */
  change(caller: Caller, how: 'add' | 'remove'): void;
}

/** Finds waiting callers by their promise or id. Several may share an id. */
export function byHandle<T extends Task>(by: 'id' | 'promise'): HandleIndex<T> {
  const callers = new SteadyMap<unknown, Set<Caller>>();
  function change(caller: Caller, how: 'add' | 'remove'): void {
    // A generated id is the whole task's, and one that was given is its caller's alone.
    const isOfCaller = caller !== caller.task;
    const isShared = caller.task.extras?.group !== undefined;
    if (isShared && isOfCaller !== (by === 'promise' || caller.spec.terms.id !== undefined)) return;
    const same = callers.get(caller[by]);
    if (how === 'add') (same ?? callers.add(caller[by], new Set())).add(caller);
    else if (same?.delete(caller) && same.size === 0) callers.delete(caller[by]);
  }
  function changeAll(task: T, how: 'add' | 'remove'): void {
    change(task, how);
    for (const caller of task.extras?.group?.callers ?? []) change(caller, how);
  }
  return {
    find: (handle) => [...(callers.get(handle) ?? [])],
    change,
    add: (task) => changeAll(task, 'add'),
    remove: (task) => changeAll(task, 'remove'),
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
