import { inContextOf } from '../attempts/async-context.js';
import { CancelledError, PacelineError } from '../errors.js';
import { unwatch } from '../signals.js';
import type { QueueStats } from '../task/counts.js';
import type { FinishEvent, QueueEvents, TaskEvent } from '../task/events.js';
import type { RetryPlan } from '../task/sequel.js';
import { type Caller, callersOf, type Run, rejection, type Task, withProgress } from '../task/task.js';
import { now } from '../time/clock.js';
import type { Timer } from '../time/timer.js';
import type { Emitter } from './emitter.js';

/** The payload for an attempt, or for a task that is between attempts. */
export function eventOf(caller: Caller, attempt?: Run): TaskEvent {
  const { failures, since } = caller.task;
  const info = caller.info();
  return {
    ...info,
    key: attempt ? attempt.ofKey.name : info.key,
    attempt: attempt?.number ?? failures,
    waited: attempt?.waited ?? now() - since,
  };
}

function finishEventOf(caller: Caller, attempt: Run | undefined): FinishEvent {
  return { ...eventOf(caller, attempt), duration: attempt ? now() - attempt.startedAt : 0 };
}

/** The codes of the errors that are made for one task, or for tasks that have all come equally far. */
const OF_ONE_TASK = /QUEUE|CANCELLED|WAIT|COST|UNAVAILABLE/;

const isSubmit = (caller: Caller): boolean => caller.spec.terms.kind === 'submit';

/** Settles callers' promises, counts tasks and tells the listeners. Each caller is settled here once. */
export class Outcomes {
  readonly #emitter: Emitter;
  readonly #stats: QueueStats;
  readonly #timer: Timer;
  /** Runs a step during which no task starts. */
  readonly #step: (work: (error: unknown) => void, error: unknown) => void;

  constructor(
    emitter: Emitter,
    stats: QueueStats,
    timer: Timer,
    step: (work: (error: unknown) => void, error: unknown) => void,
  ) {
    this.#timer = timer;
    this.#emitter = emitter;
    this.#stats = stats;
    this.#step = step;
  }

  /** Listeners hear of a task in its own context, whoever has caused the event. */
  emitFor<Name extends keyof QueueEvents>(caller: Caller, name: Name, ...args: QueueEvents[Name]): void {
    inContextOf(caller, () => this.#emitter.emit(name, ...args));
  }

  succeeded(task: Task, attempt: Run, result: unknown): void {
    this.#fulfil(task, result);
    this.#stats.succeeded++;
    task.ofKey.stats.succeeded++;
    if (task.ofTenant !== undefined) task.ofTenant.stats.succeeded++;
    if (this.#emitter.heard.success) this.emitFor(task, 'success', { ...finishEventOf(task, attempt), result });
  }

  retrying(task: Task, attempt: Run, error: unknown, { sequel, delay }: RetryPlan): void {
    sequel.confirmed?.();
    this.#stats.retried++;
    attempt.ofKey.stats.retried++;
    if (task.ofTenant) task.ofTenant.stats.retried++;
    if (this.#emitter.heard.retry) this.emitFor(task, 'retry', { ...finishEventOf(task, attempt), error, delay });
  }

  /** The task must be out of the backlog. `attempt` is the one that it ends in, if any. */
  rejected(task: Task, cause: unknown, attempt?: Run): void {
    const { hooks } = task.spec.terms;
    const last = hooks?.lastWord?.(cause) ?? { error: cause };
    const error = 'error' in last ? last.error : cause;
    const callers = callersOf(task);
    const event = this.#eventFor(task, callers.some(isSubmit), error, attempt);
    task.detach();
    const group = task.extras?.group;
    const results = 'result' in last ? (group?.divide(last.result) ?? [last.result]) : undefined;
    this.#end(task);
    for (const [index, caller] of callers.entries()) {
      // Nobody reads the result of a submitted task, so a last response would be lost in silence.
      if (results && !isSubmit(caller)) this.settle(caller, results[index]);
      else this.#reject(caller, group?.errorFor?.(caller, error) ?? error, event, attempt);
    }

    const count = attempt || task.failures > 0 ? 'failed' : 'dropped';
    if (count === 'dropped' && hooks?.isHandedBack?.(error)) return;
    this.#stats[count]++;
    task.ofKey.stats[count]++;
    if (task.ofTenant) task.ofTenant.stats[count]++;
    this.#tell(event, callers.find(isSubmit) ?? task, error, attempt);
  }

  /** The task goes on for others. Its events are its own, so only a caller with no promise to hear by gets one. */
  left(caller: Caller, error: unknown): void {
    const { attempt } = caller.task;
    const event = this.#eventFor(caller.task, isSubmit(caller), error, attempt);
    this.#reject(caller, error, event, attempt);
    if (isSubmit(caller)) this.#tell(event, caller, error, attempt);
  }

  /** Ends all that was watched for the caller, and resolves its promise. */
  settle(caller: Caller, value: unknown): void {
    const { extras, spec } = caller;
    if (spec.terms.signal !== undefined) unwatch(spec.terms.signal, caller);
    if (extras !== undefined) {
      this.#timer.cancel(extras.deadline);
      this.#timer.cancel(extras.maxWait);
    }
    caller.resolve?.(value);
  }

  #fulfil(task: Task, result: unknown): void {
    const group = task.extras?.group;
    if (group === undefined) {
      task.state = 'settled';
      this.settle(task, result);
      return;
    }
    const [callers, values] = [callersOf(task), group.divide(result)];
    this.#end(task);
    for (const [index, caller] of callers.entries()) this.settle(caller, values[index]);
  }

  #end(task: Task): void {
    task.state = 'settled';
    const group = task.extras?.group;
    if (group === undefined) return;
    this.settle(task, undefined);
    group.callers.clear();
    group.ended();
  }

  #reject(caller: Caller, error: unknown, event: 'failure' | 'dropped', attempt: Run | undefined): void {
    // What a task's own function has thrown is passed on as it is. A timeout or a deadline has said it already.
    if (!attempt && error instanceof PacelineError && !('attempts' in error) && OF_ONE_TASK.test(error.code))
      withProgress(error, caller.task);
    const isCancelled = !attempt && error instanceof CancelledError;
    if (isCancelled || (isSubmit(caller) && this.#emitter.isHandled(event))) caller.promise.catch(() => {});
    this.settle(caller, rejection(error));
    const onFailure = caller.extras?.onFailure;
    if (onFailure) this.#step(onFailure, error);
  }

  /** With no promise to reject, a submitted task that is dropped must be heard of somewhere. */
  #eventFor(task: Task, isSubmitted: boolean, error: unknown, attempt: Run | undefined): 'failure' | 'dropped' {
    if (attempt || task.failures > 0) return 'failure';
    return isSubmitted && !(error instanceof CancelledError) && !this.#emitter.isHandled('dropped')
      ? 'failure'
      : 'dropped';
  }

  #tell(event: 'failure' | 'dropped', caller: Caller, error: unknown, attempt: Run | undefined): void {
    if (this.#emitter.heard[event]) this.emitFor(caller, event, { ...finishEventOf(caller, attempt), error });
  }
}
