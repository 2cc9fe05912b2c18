import { CancelledError } from '../errors.js';
import { unwatch } from '../signals.js';
import type { QueueStats } from '../task/counts.js';
import type { FinishEvent, TaskEvent } from '../task/events.js';
import type { Run, Task } from '../task/task.js';
import { now } from '../time/clock.js';
import type { Timer } from '../time/timer.js';
import type { Emitter } from './emitter.js';

/** The payload for an attempt, or for a task that is between attempts. */
export function eventOf(task: Task, attempt?: Run): TaskEvent {
  return { ...task.info(), attempt: attempt?.number ?? task.failures, waited: attempt?.waited ?? now() - task.since };
}

function finishEventOf(task: Task, attempt: Run | undefined): FinishEvent {
  return { ...eventOf(task, attempt), duration: attempt ? now() - attempt.startedAt : 0 };
}

/** Settles tasks' promises, counts them and tells the listeners. Each task is settled here once. */
export class Outcomes {
  readonly #emitter: Emitter;
  readonly #stats: QueueStats;
  readonly #timer: Timer;

  constructor(emitter: Emitter, stats: QueueStats, timer: Timer) {
    this.#timer = timer;
    this.#emitter = emitter;
    this.#stats = stats;
  }

  succeeded(task: Task, attempt: Run, result: unknown): void {
    this.#settle(task, result);
    this.#stats.succeeded++;
    task.ofKey.stats.succeeded++;
    if (this.#emitter.heard.success) this.#emitter.emit('success', { ...finishEventOf(task, attempt), result });
  }

  retrying(task: Task, attempt: Run, error: unknown, delay: number): void {
    this.#stats.retried++;
    task.ofKey.stats.retried++;
    if (this.#emitter.heard.retry) this.#emitter.emit('retry', { ...finishEventOf(task, attempt), error, delay });
  }

  /** The task must be out of the backlog. `attempt` is the one that it ends in, if any. */
  rejected(task: Task, cause: unknown, attempt?: Run): void {
    const last = task.spec.terms.hooks?.lastWord?.(cause) ?? { error: cause };
    const error = 'error' in last ? last.error : cause;
    const { heard } = this.#emitter;
    const count = attempt || task.failures > 0 ? 'failed' : 'dropped';
    const cancelled = !attempt && error instanceof CancelledError;
    const submitted = task.spec.terms.kind === 'submit';
    // With no promise to reject, a submitted task that is dropped must be heard of somewhere.
    const event = count === 'failed' || (submitted && !cancelled && !heard.dropped) ? 'failure' : 'dropped';
    task.detach();
    if (cancelled || (submitted && heard[event])) task.promise.catch(() => {});
    // biome-ignore lint/suspicious/noThenProperty: a rejected promise here would cost two calls of the host's rejection tracker
    const rejection = { then: (_: unknown, reject: (error: unknown) => void) => reject(error) };
    this.#settle(task, 'result' in last ? last.result : rejection);
    if (count === 'dropped' && task.spec.terms.hooks?.isHandedBack?.(error)) return;
    this.#stats[count]++;
    task.ofKey.stats[count]++;
    if (heard[event]) this.#emitter.emit(event, { ...finishEventOf(task, attempt), error });
  }

  #settle(task: Task, value: unknown): void {
    task.state = 'settled';
    if (task.spec.terms.signal !== undefined) unwatch(task.spec.terms.signal, task);
    if (task.extras !== undefined) this.#timer.cancel(task.extras.deadline);
    task.resolve?.(value);
  }
}
