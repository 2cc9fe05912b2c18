import { List } from '../collections/list.js';
import { IS_REQUEST_BOUND } from '../platform.js';
import { type Charge, type Step, stepAll } from '../task/charge.js';
import type { Counts } from '../task/counts.js';
import { TimeoutError } from '../task/errors.js';
import type { Settings } from '../task/settings.js';
import { callersOf, labelOf, type Task, withProgress } from '../task/task.js';
import { now } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';
import { keepAsyncContext } from './async-context.js';
import { Attempt, type AttemptListener, abortAttempt, ownErrorOf } from './attempt.js';
import { contextOf } from './context.js';
import { outlast, outlastAll } from './outlast.js';

// The two handlers are bound to their attempt: two closures and their scope would take twice the memory.
function onResult(this: Attempt, result: unknown): unknown {
  this.listener.returned(this, result);
  return this.task.resolve === undefined ? result : undefined;
}

function onError(this: Attempt, error: unknown): unknown {
  // A chained promise now follows the task, which may be retried.
  const later = this.task.resolve ? undefined : this.task.detach();
  this.listener.failed(this, ownErrorOf(this, error), true);
  return later;
}

function invoke(attempt: Attempt): void {
  const { task } = attempt;
  const { fn } = task;
  const context = contextOf(attempt);
  let result: unknown;
  // Read last, so that no garbage collection for the bookkeeping falls between the charge's date and the call.
  if (attempt.charges !== undefined) attempt.startedAt = now();
  try {
    result = fn(context);
  } catch (error) {
    result = Promise.reject(error);
  }
  if (task.spec.terms.isTurn) task.resolve?.(result);
  else {
    // Even a plain value ends the attempt in a microtask: no recursion, and a listener added after the push hears of it.
    const chained = Promise.resolve(result).then(onResult.bind(attempt), onError.bind(attempt));
    task.promise ??= chained;
  }
}

/** Runs attempts: the call in its caller's context, its timeout and abort, and the steps of its charges. */
export class Runner<Key extends Counts> {
  /** The tasks whose attempt can still be aborted. */
  readonly running = new List<Task<Key>>();
  /** The mean of recent runs in ms. Most runs are not timed, which spares them a clock reading. */
  runTime: number | undefined = undefined;
  #runs = 0;
  #places = 0;
  readonly #settings: Settings;
  readonly #queue: Counts;
  readonly #timer: Timer;
  readonly #listener: AttemptListener<Key>;

  constructor(settings: Settings, queue: Counts, timer: Timer, listener: AttemptListener<Key>) {
    this.#settings = settings;
    this.#queue = queue;
    this.#timer = timer;
    this.#listener = listener;
  }

  /** The task is to wait, so it will run outside its push. */
  keepAsyncContext(task: Task<Key>): void {
    keepAsyncContext(task, this.#settings.keepContext, this.#timer);
  }

  /** Gives a charged task its slot. */
  begin(task: Task<Key>, charges: Charge | undefined, at: number): Attempt<Key> {
    const attempt = new Attempt(task, this.#listener, charges, at);
    task.state = attempt;
    this.running.add(task);
    this.#queue.stats.running++;
    task.ofKey.stats.running++;
    if (task.ofTenant !== undefined) task.ofTenant.stats.running++;
    return attempt;
  }

  call(attempt: Attempt<Key>): void {
    const { task } = attempt;
    const { asyncContext } = task;
    if (!this.#settings.isPlain(task.spec)) this.#applyTerms(attempt);
    if (asyncContext !== undefined && !task.spec.terms.isTurn)
      asyncContext.runInAsyncScope(invoke, undefined, attempt as Attempt);
    else this.#callHere(attempt);
  }

  #applyTerms(attempt: Attempt<Key>): void {
    const settings = this.#settings;
    const { timeout = settings.timeout, signal = settings.signal, isTurn } = attempt.task.spec.terms;
    // What can end before its function does needs a promise of its own.
    if (timeout < Infinity || signal !== undefined || isTurn) attempt.task.detach();
    if (timeout < Infinity) this.startTimeout(attempt, attempt.startedAt);
    if (settings.keepsOrder(attempt.task.spec)) this.keepPlace(attempt.task);
  }

  /** The task's retries will wait at the front of its line. */
  keepPlace(task: Task<Key>): void {
    task.extend().place ??= ++this.#places;
  }

  /**
   * Calls the function inside the task's own push. A timeout or an abort will come from elsewhere, so the async context
   * is kept for them.
   */
  #callHere(attempt: Attempt<Key>): void {
    const { task } = attempt;
    if (task.resolve !== undefined || IS_REQUEST_BOUND) this.keepAsyncContext(task);
    invoke(attempt as Attempt);
  }

  /** The function has returned control, so its call is on its way. */
  readonly depart = (attempt: Attempt<Key>): void => this.#step(attempt, 'depart');

  /** The attempt's outcome is decided. A retry puts the task back in the backlog afterwards. */
  conclude(attempt: Attempt<Key>): void {
    this.running.remove(attempt.task);
    // Already, so that user code which runs before the promise is settled cannot end the task a second time.
    attempt.task.state = 'settled';
    this.#timer.cancel(attempt.alarm);
  }

  /** Lets the caller's and the queue's signal go on reaching a stream that the attempt has opened. */
  outlast({ abortion, task }: Attempt<Key>, result: unknown): void {
    outlast(result, [task.spec.terms.signal, this.#settings.signal], abortion as AbortController);
    if (task.extras?.group)
      outlastAll(
        result,
        callersOf(task).map(({ spec }) => spec.terms.signal),
        abortion as AbortController,
      );
  }

  /** The function is told to stop, and keeps its slot until it does or the grace is over. */
  abandon(attempt: Attempt<Key>, reason: unknown): void {
    const settings = this.#settings;
    // A function that never returns must not hold a charge for good.
    const giveUp = (): void => this.end(attempt, settings.maxTransit === Infinity);
    if (settings.abortGrace > 0) attempt.alarm = this.#timer.set(new Alarm(giveUp), now() + settings.abortGrace);
    const { asyncContext } = attempt.task;
    if (asyncContext) asyncContext.runInAsyncScope((why) => abortAttempt(attempt, why), undefined, reason);
    else abortAttempt(attempt, reason);
    if (settings.abortGrace === 0) giveUp();
  }

  /** Frees the slot. If the call `hasLanded`, the server has seen it if it ever will. */
  end(attempt: Attempt<Key>, hasLanded: boolean): void {
    if (attempt.charges !== undefined && hasLanded) this.#step(attempt, 'land');
    if (!attempt.holdsSlot) return;
    attempt.holdsSlot = false;
    this.#timer.cancel(attempt.alarm);
    if (attempt.charges !== undefined) this.#step(attempt, 'release');
    if (++this.#runs % 16 === 0 || this.#runs < 100) this.#time(attempt);
    this.#queue.stats.running--;
    attempt.ofKey.stats.running--;
    if (attempt.task.ofTenant !== undefined) attempt.task.ofTenant.stats.running--;
    this.#listener.freed(attempt);
  }

  #time({ startedAt }: Attempt<Key>): void {
    const mean = this.runTime ?? 0;
    this.runTime = mean + (now() - startedAt - mean) / Math.min(this.#runs, 20);
  }

  /** Counts the attempt's timeout from `at`, or stops it. */
  startTimeout(attempt: Attempt<Key>, at: number): void {
    const { task } = attempt;
    const timeout = task.spec.terms.timeout ?? this.#settings.timeout;
    attempt.alarm ??= new Alarm(() => {
      const error = new TimeoutError(`The task ran longer than ${timeout} ms ${labelOf(task, this.#settings.name)}`);
      this.#listener.failed(attempt, withProgress(error, task), false);
    });
    this.#timer.set(attempt.alarm, at + timeout);
  }

  #step(attempt: Attempt<Key>, step: Step): void {
    const { maxTransit } = this.#settings;
    // A `take` has no finish to bound its transit by, so an endless one would hold its charge for good.
    const transit = maxTransit === Infinity && attempt.task.spec.terms.kind === 'take' ? 0 : maxTransit;
    if (!stepAll(attempt.charges, step, attempt.startedAt, transit, this.#listener.fault)) attempt.charges = undefined;
  }
}
