import type { Task } from '../task/task.js';

/** Tasks that wait for a time, and the latest of those times. */
export class DelayedTasks<T extends Task> {
  readonly tasks = new Set<T>();
  /** Undefined once the task that had it has left. It is found again only when asked for. */
  #lastDueAt: number | undefined = 0;

  /** A task that waits for no known time does not count. */
  get lastDueAt(): number {
    this.#lastDueAt ??= [...this.tasks].reduce((last, task) => Math.max(last, timeOf(task)), 0);
    return this.#lastDueAt;
  }

  add(task: T): void {
    this.tasks.add(task);
    if (this.#lastDueAt !== undefined) this.#lastDueAt = Math.max(this.#lastDueAt, timeOf(task));
  }

  delete(task: T): void {
    if (this.tasks.delete(task) && timeOf(task) >= (this.#lastDueAt ?? 0)) this.#lastDueAt = undefined;
  }
}

function timeOf({ extras }: Task): number {
  const time = extras?.due?.sortKey ?? 0;
  return time < Infinity ? time : 0;
}
