import type { Key } from '../limits/scope.js';
import { abortReason } from '../platform.js';
import { watch } from '../signals.js';
import type { Settings } from '../task/settings.js';
import { type Caller, callersOf, type Task } from '../task/task.js';
import type { Timer } from '../time/timer.js';
import { Deadlines } from './deadlines.js';
import { MaxWait } from './max-wait.js';

/** What the callers ask of their queue. */
export interface CallersListener {
  /** The task's last caller has left. */
  abort(task: Task<Key>, reason: unknown): void;
  /** A caller leaves a task that others still wait for. */
  part(caller: Caller<Key>, reason: unknown): void;
  waitError(caller: Caller<Key>, maxWait: number): Error;
}

/** A caller that must leave, and why. */
export interface Dismissal {
  caller: Caller<Key>;
  error: unknown;
}

/**
 * Holds each caller to its own signal, `maxWait` and deadline. A plain task is its own only caller. A task that several
 * share has none of those times itself, and ends when the last of them has left.
 */
export class Callers {
  readonly deadlines: Deadlines;
  readonly maxWait: MaxWait;
  readonly #settings: Settings;
  readonly #listener: CallersListener;

  constructor(settings: Settings, timer: Timer, listener: CallersListener) {
    this.#settings = settings;
    this.#listener = listener;
    this.deadlines = new Deadlines(timer, settings, this.leave);
    this.maxWait = new MaxWait(timer, (caller, ms) => this.leave(caller, listener.waitError(caller, ms)));
  }

  /** Given a shared task itself, all of its callers leave. */
  readonly leave = (caller: Caller<Key>, reason: unknown): void => {
    const { task } = caller;
    const all = caller === task ? undefined : task.extras?.group?.callers;
    if (all && !all.has(caller)) return;
    if (all && all.size > 1) this.#listener.part(caller, reason);
    else this.#listener.abort(task, reason);
  };

  /** Begins to watch the caller's deadline and signal. */
  accept(caller: Caller<Key>): void {
    const { signal, deadline = this.#settings.deadline } = caller.spec.terms;
    if (deadline < Infinity) this.deadlines.set(caller, deadline);
    if (signal !== undefined && !signal.aborted) watch(signal, caller, this.leave);
  }

  /** Begins the caller's `maxWait`. False if it will not wait at all. */
  limitWait(caller: Caller<Key>): boolean {
    const { maxWait = this.#settings.maxWait } = caller.spec.terms;
    return maxWait === Infinity || this.maxWait.limit(caller, maxWait);
  }

  /**
   * Whether a signal has aborted, though its listener may not have come to this task yet. One live caller is reason
   * enough to start, so only the first is looked at.
   */
  aborted(task: Task<Key>): Dismissal | undefined {
    const first = task.extras?.group?.callers.values().next().value as Caller<Key> | undefined;
    const caller = first?.spec.terms.signal?.aborted ? first : task;
    const signal = caller.spec.terms.signal?.aborted ? caller.spec.terms.signal : this.#settings.signal;
    return signal?.aborted ? { caller, error: abortReason(signal) } : undefined;
  }

  /** The task cannot go on before `time`, so those leave who cannot wait. If none can, it gives the last one's error. */
  dropLate(task: Task<Key>, time: number, takes = 0): Error | undefined {
    const all = callersOf(task);
    const errors = all.map((caller) => this.deadlines.missed(caller, time, takes));
    const last = errors.every(Boolean) ? errors.pop() : undefined;
    for (const [index, error] of errors.entries()) if (error) this.leave(all[index], error);
    return last;
  }
}
