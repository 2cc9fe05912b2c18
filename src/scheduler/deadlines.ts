import { DeadlineError } from '../errors.js';
import type { Key, Scope } from '../limits/scope.js';
import type { Task } from '../task/task.js';
import { Alarm, type Timer } from '../time/timer.js';

/** A hold that grows by less is not worth another look at every waiting task. */
const WORTH_A_LOOK = 50;

/** Ends each task at its `deadline`, or as soon as it is known that it cannot start before then. */
export class Deadlines {
  readonly #timer: Timer;
  readonly #label: (task: Task) => string;
  readonly #reject: (task: Task<Key>, error: unknown) => void;
  /** Made by the first deadline. How far each scope's waiting tasks have been checked against its hold. */
  #checked: WeakMap<Scope, number> | undefined;

  constructor(timer: Timer, label: (task: Task) => string, reject: (task: Task<Key>, error: unknown) => void) {
    this.#timer = timer;
    this.#label = label;
    this.#reject = reject;
  }

  set(task: Task<Key>, ms: number): void {
    this.#checked ??= new WeakMap();
    task.detach();
    const ring = (): void => this.#reject(task, this.missed(task, Infinity));
    task.extend().deadline = this.#timer.set(new Alarm(ring), task.since + ms);
  }

  /** The error for a task that cannot go on before `time`, if that is too late. */
  missed(task: Task, time: number): DeadlineError | undefined {
    const { deadline, failures, lastError } = task.extras ?? {};
    if (!deadline || time < deadline.sortKey) return undefined;
    const what = time === Infinity ? 'did not end by its deadline' : 'would have to wait past its deadline';
    return new DeadlineError(
      `The task ${what} ${this.#label(task)}`,
      failures || lastError ? { cause: lastError } : {},
    );
  }

  held(scope: Scope, until: number, tasks: () => Task<Key>[]): void {
    if (!this.#checked || Math.abs(until - (this.#checked.get(scope) ?? -Infinity)) < WORTH_A_LOOK) return;
    this.#checked.set(scope, until);
    for (const task of tasks()) {
      const error = this.missed(task, until);
      if (error) this.#reject(task, error);
    }
  }
}
