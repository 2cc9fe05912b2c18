import { List } from '../collections/list.js';
import { Refusal, RetryAfterError, TimeoutError } from '../errors.js';
import type { Charge } from '../policies/charge.js';
import type { Outcome } from '../policies/policy.js';
import { Alarm } from '../time/agenda.js';
import { now } from '../time/clock.js';
import { IS_REQUEST_BOUND } from '../time/request-bound.js';
import { Attempt, Context } from './attempt.js';
import { keepCaller } from './caller.js';
import { advanceCharges, chargeAll, reportOutcome } from './charging.js';
import { eventOf } from './outcomes.js';
import { backoff, retryRuleOf } from './retry.js';
import type { Scheduler } from './scheduler.js';
import type { Task } from './task.js';

// These are bound to their attempt: two closures and their scope would take twice the memory.
function onResult(this: Attempt, result: unknown): void {
  this.task.lane.owner.runner.returned(this, result);
}

function onError(this: Attempt, error: unknown): void {
  this.task.lane.owner.runner.threw(this, error);
}

function invoke(attempt: Attempt): void {
  const { task } = attempt;
  const { fn } = task;
  const context = new Context(attempt);
  let result: unknown;
  // Read last, so that no garbage collection for the bookkeeping falls between the charge's date and the call.
  if (attempt.charges) attempt.startedAt = now();
  try {
    result = fn(context);
  } catch (error) {
    result = Promise.reject(error);
  }
  if (task.isTurn) task.resolve(result);
  // Even a plain value ends the attempt in a microtask: no recursion, and a listener added after the push hears of it.
  else {
    Promise.resolve(result).then(onResult.bind(attempt), onError.bind(attempt));
  }
}

/** The life of an attempt: charge, call, timeout, abort, retry and release. */
export class Runner {
  /** The tasks whose attempt can still be aborted. */
  readonly running = new List<Task>();
  /** False once the queue has been closed with `cancel`. */
  mayRetry = true;
  readonly #owner: Scheduler;

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  /** Runs a task that is out of the backlog and has passed its limits. `grant` is its charge to the shared ones. */
  start(task: Task, at: number, grant?: Charge): void {
    const owner = this.#owner;
    let charges: Charge | undefined;
    try {
      charges = chargeAll(task, at, grant);
    } catch (error) {
      owner.abort([task], error);
      return;
    }
    const attempt = new Attempt(task, charges, at);
    task.state = attempt;
    this.running.add(task);
    owner.stats.running++;
    task.lane.stats.running++;
    if (!owner.status.isBusy || owner.emitter.heard.start) this.#announce(attempt);
    if (attempt.isCurrent) this.#call(attempt);
    else this.#ended(attempt);
  }

  /** The function resolved, or a permit was released. */
  returned(attempt: Attempt, result: unknown): void {
    if (attempt.isCurrent) {
      this.#conclude(attempt, 'success');
      this.#ended(attempt);
      this.#owner.outcomes.succeeded(attempt, result);
    } else this.#ended(attempt);
    this.#owner.pump();
  }

  threw(attempt: Attempt, error: unknown): void {
    this.#fail(attempt, error, true);
    this.#owner.pump();
  }

  /** Rejects a running task now. A turn or permit that has been handed out cannot be taken back. */
  abort(attempt: Attempt, reason: unknown): void {
    const { task } = attempt;
    if (task.isTurn) return;
    this.#conclude(attempt, 'failure');
    this.#abandon(attempt, reason);
    this.#owner.outcomes.rejected(task, reason, attempt);
  }

  #announce(attempt: Attempt): void {
    const { emitter, status } = this.#owner;
    const heard = emitter.heard.start || emitter.heard.busy;
    // What these listeners push must not start before this task does.
    this.#owner.freeze();
    status.becomeBusy();
    if (emitter.heard.start && attempt.isCurrent) emitter.emit('start', eventOf(attempt.task, attempt));
    this.#owner.thaw();
    if (heard) attempt.startedAt = now();
  }

  #call(attempt: Attempt): void {
    const { task } = attempt;
    const { settings } = this.#owner;
    const { caller, spec } = task;
    const timeout = spec.timeout ?? settings.timeout;
    if (timeout < Infinity) this.#setTimeout(attempt, timeout);
    // Without a caller, this is inside the task's own push. A retry or an abort will not be.
    if (caller && !task.isTurn) caller.runInAsyncScope(invoke, undefined, attempt);
    else {
      if (IS_REQUEST_BOUND || (spec.retry ?? settings.retry)) keepCaller(task);
      invoke(attempt);
    }
    advanceCharges(attempt, 'depart');
    if (spec.kind !== 'take') return;
    // The call that a turn is taken for is still to come, so its charge is left to the end of `maxTransit`.
    this.#conclude(attempt, 'success');
    this.#release(attempt);
    this.#owner.outcomes.succeeded(attempt, attempt.waited);
  }

  #setTimeout(attempt: Attempt, timeout: number): void {
    const ring = (): void => this.#fail(attempt, new TimeoutError(`The task ran longer than ${timeout} ms`), false);
    attempt.alarm = this.#owner.agenda.set(new Alarm(ring), attempt.startedAt + timeout);
  }

  /** The attempt failed, by throwing (`hasEnded`) or by timing out. The task is retried or rejected. */
  #fail(attempt: Attempt, cause: unknown, hasEnded: boolean): void {
    const owner = this.#owner;
    const { task } = attempt;
    const rule = retryRuleOf(owner.settings.retry, task.spec.retry);
    const refusal = cause instanceof RetryAfterError ? cause : undefined;
    const at = now();
    const delay = refusal?.retryAfterMs ?? backoff(rule, attempt.number);
    // A refusal is news about the server even if it comes after a timeout.
    const judged = cause instanceof Refusal ? cause : undefined;
    if (refusal && judged?.holds !== false) owner.hold(task.key, at, delay);
    if (judged?.isSpared) task.extend().spared++;
    let error = cause;
    let retry =
      attempt.isCurrent && this.mayRetry && attempt.number - (task.extras?.spared ?? 0) <= (rule.retries as number);
    try {
      if (retry && rule.when) retry = rule.when(cause, attempt.number);
    } catch (fault) {
      owner.faultSoon(fault);
      retry = false;
    }
    if (!attempt.isCurrent) {
      if (hasEnded) this.#ended(attempt);
      return;
    }
    this.#conclude(attempt, refusal || !hasEnded ? 'overload' : 'failure');
    if (retry && this.mayRetry) {
      task.extend().failures++;
      task.since = at;
      keepCaller(task);
      try {
        owner.backlog.add(task, refusal ? at : at + delay);
      } catch (fault) {
        error = fault;
      }
    }
    const retrying = task.isWaiting;
    // The listeners of the attempt's signal may cancel the retry, which must not start before it is announced.
    owner.freeze();
    if (hasEnded) this.#ended(attempt);
    if (retrying) owner.outcomes.retrying(attempt, error, delay);
    if (!hasEnded) this.#abandon(attempt, cause);
    owner.thaw();
    if (!retrying) owner.outcomes.rejected(task, error, attempt);
    else owner.dropIfDoomed(task);
  }

  /** The attempt's outcome is decided. A retry puts the task back in the backlog afterwards. */
  #conclude(attempt: Attempt, result: Outcome['result']): void {
    const { task } = attempt;
    this.running.remove(task);
    // Already, so that user code which runs before the promise is settled cannot end the task a second time.
    task.state = 'settled';
    this.#owner.agenda.cancel(attempt.alarm);
    if (!attempt.charges) return;
    reportOutcome(this.#owner.gate, attempt, result);
    reportOutcome(task.lane, attempt, result);
  }

  /** The function is told to stop, and keeps its slot until it does or the grace is over. */
  #abandon(attempt: Attempt, reason: unknown): void {
    const { agenda, settings } = this.#owner;
    // A function that never returns must not hold a charge for good.
    const giveUp = (): void => (settings.maxTransit === Infinity ? this.#ended(attempt) : this.#release(attempt));
    if (settings.abortGrace > 0) attempt.alarm = agenda.set(new Alarm(giveUp), now() + settings.abortGrace);
    const { caller } = attempt.task;
    if (caller) caller.runInAsyncScope((why) => attempt.abort(why), undefined, reason);
    else attempt.abort(reason);
    if (settings.abortGrace === 0) giveUp();
  }

  /** The function is no longer running. */
  #ended(attempt: Attempt): void {
    advanceCharges(attempt, 'land');
    this.#release(attempt);
  }

  #release(attempt: Attempt): void {
    if (!attempt.holdsSlot) return;
    const owner = this.#owner;
    const { lane } = attempt.task;
    attempt.holdsSlot = false;
    owner.agenda.cancel(attempt.alarm);
    advanceCharges(attempt, 'release');
    owner.stats.running--;
    lane.stats.running--;
    if (lane.lastFinish !== undefined) {
      lane.lastFinish = now();
      owner.turnstile.unblock(lane);
    }
    owner.lanes.rest(lane);
  }
}
