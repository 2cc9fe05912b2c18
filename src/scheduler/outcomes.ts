import { CancelledError } from '../errors.js';
import { now } from '../time/clock.js';
import type { Attempt } from './attempt.js';
import type { FinishEvent, TaskEvent } from './events.js';
import type { Scheduler } from './scheduler.js';
import { unwatch } from './signals.js';
import type { Task } from './task.js';

function ignore(): void {}

/** The payload for an attempt, or for a task that is between attempts. */
export function eventOf(task: Task, attempt?: Attempt): TaskEvent {
  return { ...task.info(), attempt: attempt?.number ?? task.failures, waited: attempt?.waited ?? now() - task.since };
}

function finishEventOf(task: Task, attempt: Attempt | undefined): FinishEvent {
  return { ...eventOf(task, attempt), duration: attempt ? now() - attempt.startedAt : 0 };
}

/** Settles tasks' promises, counts them and tells the listeners. Each task comes here once. */
export class Outcomes {
  readonly #owner: Scheduler;

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  succeeded(attempt: Attempt, result: unknown): void {
    const { task } = attempt;
    const { emitter, stats } = this.#owner;
    this.#settle(task, result);
    stats.succeeded++;
    task.lane.stats.succeeded++;
    if (emitter.heard.success) emitter.emit('success', { ...finishEventOf(task, attempt), result });
  }

  retrying(attempt: Attempt, error: unknown, delay: number): void {
    const { task } = attempt;
    const { emitter, stats } = this.#owner;
    stats.retried++;
    task.lane.stats.retried++;
    if (emitter.heard.retry) emitter.emit('retry', { ...finishEventOf(task, attempt), error, delay });
  }

  /** The task must be out of the backlog. `attempt` is the one that it ends in, if any. */
  rejected(task: Task, error: unknown, attempt?: Attempt): void {
    const { emitter, stats } = this.#owner;
    const hasRun = attempt !== undefined || task.failures > 0;
    const cancelled = !attempt && error instanceof CancelledError;
    const submitted = task.spec.kind === 'submit';
    // With no promise to reject, a submitted task that is dropped must be heard of somewhere.
    const event = hasRun || (submitted && !cancelled && !emitter.heard.dropped) ? 'failure' : 'dropped';
    if (cancelled || (submitted && emitter.heard[event])) task.promise.catch(ignore);
    // biome-ignore lint/suspicious/noThenProperty: a rejected promise here would cost two calls of the host's rejection tracker
    this.#settle(task, { then: (_: unknown, reject: (error: unknown) => void) => reject(error) });
    stats[hasRun ? 'failed' : 'dropped']++;
    task.lane.stats[hasRun ? 'failed' : 'dropped']++;
    if (emitter.heard[event]) emitter.emit(event, { ...finishEventOf(task, attempt), error });
  }

  #settle(task: Task, value: unknown): void {
    task.state = 'settled';
    if (task.spec.signal) unwatch(task.spec.signal, task);
    task.resolve(value);
  }
}
