import { keepAsyncContext } from '../attempts/async-context.js';
import { HeapItem } from '../collections/heap.js';
import { type Linked, List } from '../collections/list.js';
import { CancelledError, RETRY_AFTER } from '../errors.js';
import { type Budget, budgetOf, type Waiter, type Watcher } from '../limits/budget.js';
import { chargeAll } from '../limits/charge.js';
import { misfitOf } from '../limits/costs.js';
import { drawTicket, isBehind, rankOf, stand, stepOut } from '../limits/line.js';
import { type AsyncContext, keepAlive, throwIfAborted } from '../platform.js';
import type { Amounts, Outcome, Policy } from '../policies/policy.js';
import { unwatch, watch } from '../signals.js';
import { type Charge, type Step, stepAll } from '../task/charge.js';
import { rejection } from '../task/task.js';
import { now } from '../time/clock.js';
import { afterTurn, MAX_NESTING, mustYield } from '../time/event-loop.js';
import { Alarm, Timer } from '../time/timer.js';

/** The clock is read for the event loop's sake at every so many starts. */
const STARTS_PER_LOOK = 8;

class Job implements Linked<Job> {
  previous: Job | undefined = undefined;
  next: Job | undefined = undefined;
  state: 'waiting' | 'running' | 'settled' = 'running';
  /** Undefined where the caller's promise is chained to the function's own. */
  resolve: ((value: unknown) => void) | undefined = undefined;
  promise: Promise<unknown> | undefined = undefined;
  asyncContext: AsyncContext | undefined = undefined;
  charges: Charge | undefined = undefined;
  startedAt = 0;
  declare readonly data: undefined;

  constructor(
    readonly fn: () => unknown,
    readonly cost: Amounts,
    readonly signal: AbortSignal | undefined,
  ) {}
}

/** With no events, a fault of a policy's that belongs to no task is an unhandled rejection. */
const fault = (error: unknown): void => void Promise.reject(error);

/** Starts tasks first come, first served, on the same budgets and charges as a queue. */
export class Starter {
  size = 0;
  running = 0;
  readonly budgets: Budget[];
  readonly #concurrency: number;
  readonly #maxTransit: number;
  /** Whether a policy learns from how tasks end. */
  readonly #isObserved: boolean;
  readonly #jobs = new List<Job>();
  readonly #timer = new Timer(() => this.#run());
  readonly #alarm = new Alarm();
  /** For each budget: a place in its line, and among those who hear of its updates. */
  readonly #places: (Waiter & Watcher)[];
  #ticket = Infinity;
  #refusedAt = 0;
  #hasWaiting = false;
  #isLooping = false;
  #nesting = 0;
  #starts = 0;

  constructor(policies: Policy[], concurrency: number, maxTransit: number) {
    this.budgets = [...new Set(policies.map(budgetOf))];
    this.#concurrency = concurrency;
    this.#maxTransit = maxTransit;
    this.#isObserved = policies.some((policy) => policy.observe);
    // A wake-up is put off, since it may come in the middle of a queue's bookkeeping.
    const wake = (): unknown => Promise.resolve().then(this.#run);
    const changed = (shrunk: boolean): void =>
      this.#drop(shrunk ? this.#jobs.toArray() : [], ({ cost }) => misfitOf(this.budgets, cost));
    this.#places = this.budgets.map((budget) => {
      budget.owner = undefined;
      budget.users++;
      return Object.assign(new HeapItem(), { previous: undefined, next: undefined, wake, changed });
    });
  }

  /** Throws if the task is refused, or a policy does. */
  push(fn: () => unknown, cost: Amounts, signal: AbortSignal | undefined): Promise<unknown> {
    throwIfAborted(signal);
    const misfit = misfitOf(this.budgets, cost);
    if (misfit) throw misfit;
    const job = new Job(fn, cost, signal);
    const starts =
      this.size === 0 && this.running < this.#concurrency && this.#nesting < MAX_NESTING && this.#charge(job);
    if (!starts || signal) {
      job.promise = new Promise((resolve) => {
        job.resolve = resolve;
      });
      if (signal) watch(signal, job, this.#abort);
    }
    if (starts) this.#call(job);
    else {
      keepAsyncContext(job, true, this.#timer);
      job.state = 'waiting';
      this.#jobs.add(job);
      if (++this.size === 1) this.#run();
    }
    return job.promise as Promise<unknown>;
  }

  clear(): void {
    const error = new CancelledError();
    for (const job of this.#jobs.toArray()) job.promise?.catch(() => {});
    this.#drop(this.#jobs.toArray(), () => error);
  }

  readonly #run = (): void => {
    if (this.#isLooping) return;
    this.#isLooping = true;
    for (let job = this.#jobs.first; job && this.running < this.#concurrency; job = this.#jobs.first) {
      if (++this.#starts % STARTS_PER_LOOK === 0 && mustYield(now())) {
        afterTurn(this.#run);
        break;
      }
      try {
        // Another listener of the same signal may have got here before ours.
        throwIfAborted(job.signal);
        if (!this.#charge(job)) break;
        this.#leave(job);
        if (job.asyncContext) job.asyncContext.runInAsyncScope(this.#call, undefined, job);
        else this.#call(job);
      } catch (error) {
        this.#settle(job, rejection(error));
      }
    }
    this.#isLooping = false;
    if (this.size === 0 && this.#ticket < Infinity) this.#stopWaiting();
    if (this.#hasWaiting !== this.size > 0) this.#watch();
    this.#timer.arm();
  };

  /** Watches the budgets only while tasks wait. Otherwise a long-lived policy would keep the limiter in memory. */
  #watch(): void {
    this.#hasWaiting = this.size > 0;
    keepAlive(this.#hasWaiting);
    for (const [index, { watchers }] of this.budgets.entries())
      watchers[this.#hasWaiting ? 'add' : 'remove'](this.#places[index]);
  }

  /** Gives the job its slot and charges all limits, or else stands in line for the one that keeps it waiting longest. */
  #charge(job: Job): boolean {
    const { budgets } = this;
    const at = budgets.length > 0 ? now() : 0;
    let longest = 0;
    let binding = -1;
    for (let index = 0; index < budgets.length; index++) {
      const budget = budgets[index];
      const amount = budget.amountOf(job.cost);
      const wait = amount && budget.waitFor(amount, at, job);
      if (
        wait > longest ||
        (binding < 0 && amount > 0 && isBehind(budget, this.#places[index], rankOf(this.#ticket, false)))
      ) {
        longest = wait;
        binding = index;
      }
    }
    if (binding >= 0) {
      if (job.state === 'waiting') this.#wait(binding, longest || Infinity, at);
      return false;
    }
    if (this.#ticket < Infinity) this.#stopWaiting();
    job.charges = chargeAll(budgets, job, at, undefined, fault);
    job.startedAt = at;
    this.running++;
    return true;
  }

  #wait(binding: number, ms: number, at: number): void {
    const budget = this.budgets[binding];
    if (this.#ticket === Infinity) [this.#ticket, this.#refusedAt] = [drawTicket(), at];
    // Between two budgets that others keep busy it would starve, so it keeps its places while the wait is short.
    if (ms > at - this.#refusedAt) this.#stepOut(budget);
    budget.limiting = true;
    stand(budget, this.#places[binding], this.#ticket);
    this.#timer.set(this.#alarm, at + Math.min(ms, budget.builtIn?.askAgainIn ?? ms));
  }

  #stopWaiting(): void {
    this.#ticket = Infinity;
    this.#timer.cancel(this.#alarm);
    this.#stepOut(undefined);
  }

  #stepOut(except: Budget | undefined): void {
    for (const [index, budget] of this.budgets.entries()) if (budget !== except) stepOut(budget, this.#places[index]);
  }

  readonly #call = (job: Job): void => {
    let result: unknown;
    this.#nesting++;
    try {
      result = job.fn.call(undefined);
    } catch (error) {
      result = Promise.reject(error);
    }
    this.#nesting--;
    if (job.charges) this.#step(job, 'depart');
    const outcome = Promise.resolve(result);
    // With only its slot left to free, it is let go of now, which spares a burst most of its memory.
    if (!job.resolve && !job.charges && !this.#isObserved) job.promise = outcome.then(this.#passValue, this.#passError);
    else {
      const chained = outcome.then(
        (value) => this.#end(job, value, 'success'),
        (error) => this.#end(job, rejection(error), error?.code === RETRY_AFTER ? 'overload' : 'failure'),
      );
      job.promise ??= chained;
    }
  };

  readonly #passValue = (value: unknown): unknown => {
    this.running--;
    if (this.size > 0) this.#run();
    return value;
  };

  readonly #passError = (error: unknown): unknown => this.#passValue(rejection(error));

  /** The function has returned or thrown. Gives what a chained promise is to resolve to. */
  #end(job: Job, value: unknown, result: Outcome['result']): unknown {
    if (this.#isObserved && !job.signal?.aborted) for (const budget of this.budgets) budget.observe(result, job, fault);
    if (job.charges) this.#step(job, 'land');
    this.#settle(job, value);
    if (this.size > 0) this.#run();
    return job.resolve ? undefined : value;
  }

  #step(job: Job, step: Step): void {
    if (!stepAll(job.charges, step, job.startedAt, this.#maxTransit, fault)) job.charges = undefined;
  }

  #leave(job: Job): void {
    this.#jobs.remove(job);
    this.size--;
    job.state = 'running';
  }

  #settle(job: Job, value: unknown): void {
    if (job.state === 'waiting') this.#leave(job);
    else if (job.state === 'running') {
      this.running--;
      if (job.charges) this.#step(job, 'release');
    }
    job.state = 'settled';
    if (job.signal) unwatch(job.signal, job);
    job.resolve?.(value);
  }

  #drop(jobs: Job[], errorOf: (job: Job) => unknown): void {
    for (const job of jobs) {
      const error = errorOf(job);
      if (error) this.#settle(job, rejection(error));
    }
    this.#run();
  }

  readonly #abort = (job: Job, reason: unknown): void => {
    // A function that runs keeps its slot until it returns.
    if (job.state === 'running') job.resolve?.(rejection(reason));
    else this.#settle(job, rejection(reason));
    this.#run();
  };
}
