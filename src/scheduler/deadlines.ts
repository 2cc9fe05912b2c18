import type { Key, Scope } from '../limits/scope.js';
import { DeadlineError } from '../task/errors.js';
import { type Caller, callersOf, labelOf, type Task } from '../task/task.js';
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

  /** The error for a caller whose task cannot go on before `time`, if that is too late. */
  missed(caller: Caller, time: number): DeadlineError | undefined {
    const deadline = caller.extras?.deadline;
    if (!deadline || time < deadline.sortKey) return undefined;
    const { failures, lastError, group } = caller.task.extras ?? {};
    const cause = group?.errorFor?.(caller, lastError) ?? lastError;
    const what = time === Infinity ? 'did not end by its deadline' : 'would have to wait past its deadline';
    const label = labelOf(caller, this.#settings.name);
    return new DeadlineError(`The task ${what} ${label}`, failures || lastError ? { cause } : {});
  }

  /** The tasks of a key, or of the whole queue, cannot start before `until`. */
  held(key: Scope | undefined, until: number, tasks: () => Task<Key>[]): void {
    const known = this.#known.get(key ?? this);
    if (!known || until < known.soonest || Math.abs(until - known.checked) < WORTH_A_LOOK) return;
    [known.soonest, known.checked] = [Infinity, until];
    for (const caller of tasks().flatMap(callersOf)) {
      const error = this.missed(caller, until);
      if (error) this.#leave(caller, error);
      else this.note(caller);
    }
  }
}
