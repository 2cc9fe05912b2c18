import { isCurrent } from '../attempts/attempt.js';
import { attemptOf } from '../attempts/context.js';
import { invalid } from '../checks.js';
import { SteadyMap } from '../collections/steady-map.js';
import { CancelledError, CostError } from '../errors.js';
import { amountIn, ONE_CALL, slack } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { QueueTask } from '../scheduler/scheduler.js';
import { unwatch } from '../signals.js';
import { excess } from '../store/overflow.js';
import { type Spec, withTerms } from '../task/spec.js';
import type { TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import type { Core } from './core.js';

type BatchFn = (items: unknown[], context: TaskContext) => unknown;

interface Bounds {
  maxSize: number;
  maxCost: Amounts;
  linger: number;
}

/** One item, with its caller's promise. */
export interface Entry {
  readonly item: unknown;
  readonly cost: Amounts;
  readonly signal: AbortSignal | undefined;
  readonly promise: Promise<unknown>;
  resolve(result: unknown): void;
  reject(error: unknown): void;
  batch?: Batch;
}

interface Batch {
  readonly task: QueueTask;
  readonly entries: Set<Entry>;
  sum: Amounts;
  /** Whether its function has been called. */
  hasRun: boolean;
  /** Whether items left after it was charged. */
  hasShrunk?: boolean;
}

function add(sum: Amounts, cost: Amounts, sign = 1): Amounts {
  const changes = Object.entries(cost).map(([unit, amount]) => [
    unit,
    Math.max(0, amountIn(sum, unit) + sign * amount),
  ]);
  return { ...sum, ...Object.fromEntries(changes) };
}

function exceeds(sum: Amounts, bounds: Amounts): string | undefined {
  return Object.keys(bounds).find((unit) => amountIn(sum, unit) > bounds[unit] + slack(bounds[unit]));
}

function chargeFor(sum: Amounts): Amounts {
  return Object.keys(sum).length > 1 ? { ...sum, calls: 1 } : ONE_CALL;
}

function settle(entry: Entry, failed: boolean, value: unknown): void {
  if (entry.signal) unwatch(entry.signal, entry);
  if (value instanceof CancelledError) entry.promise.catch(() => {});
  entry[failed ? 'reject' : 'resolve'](value);
}

/** Gathers one function's items into tasks of a queue. Each key has one open batch, which grows until its turn comes. */
export class Batcher {
  readonly #core: Core;
  readonly #fn: BatchFn;
  readonly #spec: Spec;
  readonly #bounds: Bounds;
  readonly #open = new SteadyMap<string | undefined, Batch>();

  constructor(core: Core, fn: BatchFn, spec: Spec, bounds: Bounds) {
    this.#core = core;
    this.#fn = fn;
    // Without `linger` a batch waits for the end of the tick, which `maxWait` must allow for.
    this.#spec = withTerms(spec, { delay: bounds.linger || 1, hooks: { ownUnits: bounds.maxCost } });
    this.#bounds = bounds;
  }

  /** `isMoved` if it comes from another batch, and so was accepted before any `close`. */
  add(entry: Entry, key: string | undefined, isMoved = false): void {
    const { limits, closed } = this.#core.scheduler;
    try {
      const alone = add({ calls: 0 }, entry.cost);
      const unit = exceeds(alone, this.#bounds.maxCost);
      if (unit) throw new CostError(`An item's cost of ${alone[unit]} ${unit} is above maxCost`);
      const cost = chargeFor(alone);
      // A plain number is not charged, so it is shown to the check for costs that limit nothing.
      const named = cost === ONE_CALL && alone.calls > 0 ? alone : cost;
      const ofKey = limits.open({ ...this.#spec, key, cost: named }, now());
      const misfit = limits.misfit(ofKey, cost);
      limits.keys.rest(ofKey);
      if (misfit) throw misfit;
      const open = this.#open.get(key);
      if (!open || (closed && !isMoved) || !this.#grow(open, entry)) this.#start(entry, key, alone, isMoved);
    } catch (error) {
      settle(entry, true, error);
    }
  }

  leave(entry: Entry, reason: unknown): void {
    const { scheduler } = this.#core;
    const batch = entry.batch as Batch;
    settle(entry, true, reason);
    if (!batch.entries.delete(entry)) return;
    if (batch.entries.size === 0) scheduler.abort([batch.task], reason);
    else if (batch.task.isWaiting) this.#reprice(batch, add(batch.sum, entry.cost, -1));
    else Object.assign(batch, { sum: add(batch.sum, entry.cost, -1), hasShrunk: true });
  }

  /** False if the batch cannot take the entry. */
  #grow(batch: Batch, entry: Entry): boolean {
    const { task, entries } = batch;
    const { limits, backlog, settings, stats } = this.#core.scheduler;
    if (!task.isWaiting || task.failures > 0) return false;
    const sum = add(batch.sum, entry.cost);
    const grown = {
      total: (unit: string) => backlog.total(unit) + (unit === 'calls' ? 0 : amountIn(entry.cost, unit)),
    };
    const isPastBound = excess(grown, stats.size, { ...settings, maxQueued: Infinity }) > 0;
    if (isPastBound || exceeds(sum, this.#bounds.maxCost) || limits.misfit(task.ofKey, chargeFor(sum))) {
      this.#seal(batch);
      return false;
    }
    entry.batch = batch;
    entries.add(entry);
    this.#reprice(batch, sum);
    if (entries.size >= this.#bounds.maxSize) this.#seal(batch);
    return true;
  }

  #start(entry: Entry, key: string | undefined, sum: Amounts, isMoved: boolean): void {
    const { scheduler, prepare } = this.#core;
    const { linger, maxSize } = this.#bounds;
    let sent: Entry[] = [];
    const [call, spec] = prepare(
      (context) =>
        this.#fn(
          sent.map(({ item }) => item),
          context,
        ),
      { ...this.#spec, key, cost: chargeFor(sum) },
      this.#fn,
    );
    const run = async (context: TaskContext): Promise<unknown> => {
      this.#close(batch);
      batch.hasRun = true;
      // One signal may have several items, and the batch may start before all of them have heard of its abort.
      for (const each of batch.entries) if (each.signal?.aborted) this.leave(each, each.signal.reason);
      const entries = [...batch.entries];
      if (entries.length === 0) return undefined;
      if (batch.hasShrunk) context.setCost(chargeFor(batch.sum));
      sent = entries;
      const results = await call(context);
      if (Array.isArray(results) && results.length === entries.length) return this.#deliver(entries, results, context);
      // The call has been made, and would give the same again.
      if (isCurrent(attemptOf(context))) task.extend().isFinal = true;
      const takes = `an array with one result for each of its ${entries.length} items`;
      throw Array.isArray(results)
        ? new TypeError(`batch's fn must return ${takes}, got ${results.length}`)
        : invalid("The result of batch's fn", takes, results);
    };
    const trim = (granted: Amounts): boolean => this.#trim(batch, granted);
    const task = scheduler.create(run, withTerms(spec, { hooks: { ...spec.terms.hooks, trim, isMoved } }));
    const batch: Batch = { task, entries: new Set([entry]), sum, hasRun: false };
    entry.batch = batch;
    task.detach().then(
      // With items left, it is a response that paceline/http has given up on.
      (last) => this.#fail(batch, batch.entries.size > 0 && new Error('The batch was refused', { cause: last })),
      (error) => this.#fail(batch, error),
    );
    if (this.#open.get(key)) this.#open.delete(key);
    this.#open.add(key, batch);
    scheduler.admit(task, linger > 0 ? undefined : Infinity);
    if (maxSize === 1) this.#seal(batch);
    else if (linger === 0 || isMoved) void Promise.resolve().then(() => this.#release(batch));
  }

  #deliver(entries: Entry[], results: unknown[], context: TaskContext): unknown[] {
    if (!isCurrent(attemptOf(context))) return results;
    for (const [index, entry] of entries.entries()) {
      if (entry.batch?.entries.delete(entry)) settle(entry, results[index] instanceof Error, results[index]);
    }
    return results;
  }

  #fail(batch: Batch, error: unknown): void {
    this.#close(batch);
    const entries = [...batch.entries];
    batch.entries.clear();
    // A limit was lowered under it, and its items may fit in smaller batches.
    const mayFit = error instanceof CostError && !batch.hasRun && entries.length > 1;
    for (const entry of entries) {
      if (mayFit) this.add(entry, batch.task.key, true);
      else settle(entry, true, error);
    }
  }

  /** The shared limits have granted what the batch held a moment ago. What has come since moves on to the next. */
  #trim(batch: Batch, granted: Amounts): boolean {
    const kept = [...batch.entries];
    const moved: Entry[] = [];
    let { sum } = batch;
    const bounds = { ...add(sum, sum, -1), ...granted, calls: Infinity };
    while (exceeds(sum, bounds) && kept.length > 0) {
      moved.push(kept.pop() as Entry);
      sum = add(sum, moved[moved.length - 1].cost, -1);
    }
    if (kept.length === 0 || batch.task.failures > 0) return moved.length === 0;
    this.#close(batch);
    for (const entry of moved) batch.entries.delete(entry);
    this.#reprice(batch, sum);
    for (const entry of moved.reverse()) this.add(entry, batch.task.key, true);
    return true;
  }

  #reprice(batch: Batch, sum: Amounts): void {
    batch.sum = sum;
    const cost = chargeFor(sum);
    if (cost !== batch.task.spec.cost) this.#core.scheduler.setCost(batch.task, cost);
  }

  /** It is full, so it need not linger. */
  #seal(batch: Batch): void {
    this.#close(batch);
    this.#release(batch);
  }

  #release({ task }: Batch): void {
    const { scheduler } = this.#core;
    if (task.state === 'delayed' && task.failures === 0) scheduler.loop.change(() => scheduler.move(task));
  }

  #close(batch: Batch): void {
    if (this.#open.get(batch.task.key) === batch) this.#open.delete(batch.task.key);
  }
}
