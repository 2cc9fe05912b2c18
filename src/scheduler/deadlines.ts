import type { Key, Scope } from '../limits/scope.js';
import { DeadlineError } from '../task/errors.js';
import { type Caller, callersOf, labelOf, type Task, withProgress } from '../task/task.js';
import { now, until } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';

/** A hold that grows by less is not worth another look at every waiting task. */
const WORTH_A_LOOK = 50;

/** What is known of the deadlines of one scope's waiting callers. */
interface Known {
  /** None is sooner. */
  soonest: number;
  /** The end of the hold that they were last checked against. */
  checked: number;
}

/** Ends each caller at its `deadline`, or as soon as it is known that its task cannot start before then. */
export class Deadlines {
  readonly #timer: Timer;
  readonly #settings: { readonly name: string | undefined };
  readonly #leave: (caller: Caller<Key>, error: unknown) => void;
  /** By key, and under `this` for the whole queue. */
  readonly #known = new WeakMap<object, Known>();

  constructor(
    timer: Timer,
    settings: { readonly name: string | undefined },
    leave: (caller: Caller<Key>, error: unknown) => void,
  ) {
    this.#timer = timer;
    this.#settings = settings;
    this.#leave = leave;
  }

  set(caller: Caller<Key>, ms: number): void {
    caller.task.detach();
    const ring = (): void => this.#leave(caller, this.missed(caller, Infinity));
    caller.extend().deadline ??= this.#timer.set(new Alarm(ring), caller.since + ms);
    this.note(caller);
  }

  /** The caller's task may be waiting from now on. */
  note({ task, extras }: Caller<Key>): void {
    if (!extras?.deadline) return;
    for (const scope of [this, task.ofKey]) {
      const known = this.#known.get(scope) ?? { soonest: Infinity, checked: -Infinity };
      known.soonest = Math.min(known.soonest, extras.deadline.sortKey);
      this.#known.set(scope, known);
    }
  }

  /** Whether a caller of the key has had a deadline. */
  mayApply(key: Key): boolean {
    return this.#known.has(key);
  }

  /** The error for a caller whose task cannot go on before `time`, and then `takes` so many ms, if that is too late. */
  missed(caller: Caller, time: number, takes = 0): DeadlineError | undefined {
    const deadline = caller.extras?.deadline;
    if (!deadline || time + takes < deadline.sortKey) return undefined;
    const { failures, lastError, group } = caller.task.extras ?? {};
    const isWait = time >= deadline.sortKey && time < Infinity;
    const what = isWait
      ? 'would have to wait past'
      : time < Infinity
        ? 'has too little time left before'
        : 'did not end by';
    const error = new DeadlineError(`The task ${what} its deadline ${labelOf(caller, this.#settings.name)}`, {
      ...(failures || lastError ? { cause: group?.errorFor?.(caller, lastError) ?? lastError } : {}),
      retryAfterMs: (isWait && Math.ceil(until(time, now()))) || undefined,
    });
    return withProgress(error, caller.task);
  }

  /** The tasks of a key, or of the whole queue, cannot start before `end`. */
  held(key: Scope | undefined, end: number, tasks: () => Task<Key>[]): void {
    const known = this.#known.get(key ?? this);
    if (!known || end < known.soonest || Math.abs(end - known.checked) < WORTH_A_LOOK) return;
    [known.soonest, known.checked] = [Infinity, end];
    for (const caller of tasks().flatMap(callersOf)) {
      const error = this.missed(caller, end);
      if (error) this.#leave(caller, error);
      else this.note(caller);
    }
  }
}
