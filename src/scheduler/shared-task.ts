import type { Key } from '../limits/scope.js';
import type { Joiner } from '../task/joiner.js';
import { type Spec, withTerms } from '../task/spec.js';
import { type Caller, followFirstCaller, type Group, type Task } from '../task/task.js';

/** How the owner of a shared task deals with its callers. */
export type Sharing = Omit<Group, 'callers'>;

/** What a shared task asks of its queue. */
export interface SharingOperations {
  /** Throws if `perKey` does or a unit is unknown. */
  create(fn: Task['fn'], spec: Spec): Task<Key>;
  /** The task is refused, starts at once, or waits. */
  admit(task: Task<Key>): void;
  /** Takes in a task that waits out of line. Only new work counts against the bounds, or is refused by a closed queue. */
  park(task: Task<Key>, isNewWork: boolean): void;
  /** Takes in a caller that has been added to a task which waits or runs. It may raise the task's priority. */
  join(caller: Caller<Key>): void;
  /** Lets `cancel` and `setPriority` find a caller of a waiting task, or no longer. */
  index(caller: Caller<Key>, how: 'add' | 'remove'): void;
}

/** Each caller keeps to these terms by itself, so the task has none. */
export const OWN_TERMS = { kind: 'call', maxWait: Infinity, deadline: Infinity } as const;

/** One task with several callers. Its owner decides who joins it, and the scheduler holds each to its own terms. */
export class SharedTask<Member extends Joiner<Key> = Joiner<Key>> {
  readonly callers = new Set<Member>();
  protected readonly task: Task<Key>;
  readonly #queue: SharingOperations;

  /** Throws as `create` does. */
  constructor(queue: SharingOperations, fn: Task['fn'], spec: Spec, sharing: Sharing) {
    this.#queue = queue;
    this.task = queue.create(fn, withTerms(spec, OWN_TERMS));
    this.task.extend().group = { ...sharing, callers: this.callers };
    this.task.detach();
  }

  get isOver(): boolean {
    return this.task.state === 'settled';
  }

  /** Pushes it for its first caller. */
  begin(first: Member): void {
    this.add(first);
    this.#queue.admit(this.task);
  }

  join(caller: Member): void {
    this.add(caller);
    this.#queue.join(caller);
  }

  protected add(caller: Member): void {
    caller.task = this.task;
    if (this.callers.add(caller).size === 1) followFirstCaller(this.task);
    if (this.task.isWaiting) this.#queue.index(caller, 'add');
  }
}
