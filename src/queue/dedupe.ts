import { type Attempt, abortAttempt } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { outlast } from '../attempts/outlast.js';
import { SteadyMap } from '../collections/steady-map.js';
import { CancelledError, DeadlineError } from '../errors.js';
import type { QueueTask, Scheduler } from '../scheduler/scheduler.js';
import { unwatch, watch } from '../signals.js';
import { type Spec, type Terms, withTerms } from '../task/spec.js';
import { now } from '../time/clock.js';
import { Alarm } from '../time/timer.js';
import type { Pushed, TaskFn } from './core.js';

/** One caller of a task that others may have joined. */
export interface Joiner extends Pushed {
  readonly task: QueueTask;
  /** False if it had already ended. */
  abort(reason: unknown): boolean;
}

interface Work {
  task: QueueTask;
  /** How to settle each caller that has not left, and its signal. */
  callers: Map<(failed: boolean, value: unknown) => void, AbortSignal | undefined>;
}

/** The callers share the stream in a result, so it is aborted once all of them have. */
function outlastAll(result: unknown, signals: (AbortSignal | undefined)[], attempt: Attempt): void {
  if (signals.includes(undefined)) return;
  outlast(result, signals, {
    abort: (reason) => signals.every((signal) => signal?.aborted) && abortAttempt(attempt, reason),
  });
}

/** Lets pushes with one `dedupe` value share a task. The task has no signal, `maxWait` or `deadline`: each caller does. */
export class Dedupe {
  readonly byPromise = new WeakMap<object, Joiner>();
  readonly #scheduler: Scheduler;
  readonly #works = new SteadyMap<string, Work>();

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  /** Throws as `Scheduler.create` does. */
  push(fn: TaskFn, spec: Spec): Joiner {
    const scheduler = this.#scheduler;
    const name = spec.terms.dedupe as string;
    const known = this.#works.get(name);
    // A caller that the queue would refuse joins nobody.
    const isRefused = spec.terms.signal?.aborted || scheduler.closed;
    if (known && known.task.state !== 'settled' && !isRefused) {
      if (spec.priority > known.task.priority) scheduler.setPriority([known.task], spec.priority);
      return this.#join(known, spec.terms);
    }
    const signal = isRefused ? spec.terms.signal : undefined;
    const shared = withTerms(spec, { kind: 'call', signal, maxWait: Infinity, deadline: Infinity });
    let attempt: Attempt | undefined;
    const run: TaskFn = (context) => {
      attempt = attemptOf(context);
      return fn(context);
    };
    const work: Work = { task: scheduler.create(run, shared), callers: new Map() };
    const end = (failed: boolean, value: unknown): void => {
      if (this.#works.get(name) === work) this.#works.delete(name);
      if (!failed && attempt?.abortion) outlastAll(value, [...work.callers.values()], attempt);
      const copies = failed ? undefined : spec.terms.hooks?.copies?.(value, work.callers.size);
      for (const settle of work.callers.keys()) settle(failed, copies ? copies.pop() : value);
    };
    work.task.detach().then(
      (result) => end(false, result),
      (error) => end(true, error),
    );
    if (!isRefused) {
      if (this.#works.get(name)) this.#works.delete(name);
      this.#works.add(name, work);
    }
    const joiner = this.#join(work, spec.terms);
    scheduler.admit(work.task);
    return joiner;
  }

  #join({ task, callers }: Work, { kind, signal, delay, ...own }: Terms): Joiner {
    const scheduler = this.#scheduler;
    const { timer, settings, loop, emitter } = scheduler;
    const alarms: Alarm[] = [];
    let settle: (failed: boolean, value: unknown) => void = () => {};
    const promise = new Promise((resolve, reject) => {
      settle = (failed, value) => {
        callers.delete(settle);
        if (signal) unwatch(signal, joiner);
        for (const alarm of alarms) timer.cancel(alarm);
        timer.arm();
        const isHeard =
          kind === 'submit' && task.state === 'settled' && (emitter.heard.failure || emitter.heard.dropped);
        if (failed && (isHeard || value instanceof CancelledError)) promise.catch(() => {});
        (failed ? reject : resolve)(value);
      };
    });
    const abort = (reason: unknown): boolean => {
      if (!callers.has(settle) || task.state === 'settled') return false;
      // The last to leave ends the task, and hears of that as any caller would.
      if (callers.size === 1) scheduler.abort([task], reason);
      else settle(true, reason);
      return true;
    };
    const joiner = { task, promise, abort };
    callers.set(settle, signal);
    this.byPromise.set(promise, joiner);
    if (signal) watch(signal, joiner, (_, reason) => abort(reason));

    const at = now();
    const maxWait = own.maxWait ?? settings.maxWait;
    const deadline = own.deadline ?? settings.deadline;
    const setAlarm = (time: number, ring: () => void): unknown => alarms.push(timer.set(new Alarm(ring), time));
    // After the round under way, in which the task may still start.
    const checkWait = (): unknown =>
      Promise.resolve().then(() => {
        if (!task.isWaiting || task.failures > 0 || !callers.has(settle)) return;
        if (!scheduler.limits.remote?.mayGrant(task, at + delay + maxWait, now()))
          abort(scheduler.limits.waitError(task, maxWait));
        else loop.change(() => setAlarm(now() + 1, checkWait));
      });
    if (delay + maxWait === 0) checkWait();
    else if (maxWait < Infinity) setAlarm(at + delay + maxWait, checkWait);
    if (deadline < Infinity) {
      const isHopeless = !task.attempt && scheduler.limits.heldUntil(task, at) >= at + deadline;
      setAlarm(isHopeless ? at : at + deadline, () => {
        const cause = task.failures > 0 ? { cause: task.extras?.lastError } : {};
        abort(new DeadlineError(`The task did not end by its deadline ${scheduler.label(task)}`, cause));
      });
    }
    timer.arm();
    return joiner;
  }
}
