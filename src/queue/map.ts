import { callable, flag, invalid, isObject, wholeFrom } from '../checks.js';
import { type Linked, List } from '../collections/list.js';
import { CancelledError } from '../errors.js';
import type { Key } from '../limits/scope.js';
import { throwIfAborted } from '../platform.js';
import { plainOptions } from '../read-options.js';
import { unwatch, watch } from '../signals.js';
import type { TenantCounts } from '../task/counts.js';
import { QueueClosedError } from '../task/errors.js';
import type { Upcoming } from '../task/spec.js';
import type { Caller, TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import { afterTurn, mustYield } from '../time/event-loop.js';
import type { Core } from './core.js';
import { specFromArguments } from './derived-options.js';
import { isAsyncSource, openSource, type Source } from './sources.js';
import type { Mapped } from './types.js';

/** An item that has been pushed. `promise` gives what the loop is to yield. */
interface Started {
  caller: Caller<Key> | undefined;
  promise: Promise<unknown>;
}

/** `onFailure` may be called before the promise rejects. */
type Start = (item: unknown, onFailure: (error: unknown) => void) => Started;

/** An item that has been pulled and not yet yielded. */
interface Slot extends Linked<Slot> {
  caller?: Caller<Key> | undefined;
  outcome?: { failed: boolean; value: unknown };
  abandoned?: true;
}

const isRefusedByClosing = (error: unknown): error is Error =>
  error instanceof QueueClosedError || error instanceof CancelledError;

/** NaN for a source that tells its length only by ending. */
function lengthOf(items: unknown): number {
  const { length, size } = Object(items);
  const known = isAsyncSource(items) ? undefined : (length ?? size);
  return typeof known === 'number' ? known : Number.NaN;
}

/** One run of `map`. Pulling goes on beside the consumer, so a slow source never holds back a finished result. */
class Mapping {
  readonly #queue: Core;
  readonly #start: Start;
  readonly #upcoming: Upcoming;
  readonly #ordered: boolean;
  readonly #ahead: number | undefined;
  /** In the order of the items. */
  readonly #slots = new List<Slot>();
  /** In the order of finishing; only when not `ordered`. */
  readonly #finished = new List<Slot>();
  #count = 0;
  /** How many of those have no outcome yet. */
  #unfinished = 0;
  /** The results are all kept anyway, so those that wait to be yielded need not hold up the pulling. */
  isCollected = false;
  #phase: 'resting' | 'awaiting room' | 'awaiting item' = 'resting';
  #exhausted = false;
  #stopped = false;
  /** What the loop ends with once the queue has been closed, after the results of the calls that were running. */
  #closure: Error | undefined;
  /** The tenant of the latest item. */
  #tenant: TenantCounts | undefined;
  #wakeConsumer: (() => void) | undefined;

  constructor(queue: Core, start: Start, upcoming: Upcoming, ordered: boolean, ahead: number | undefined) {
    this.#queue = queue;
    this.#upcoming = upcoming;
    this.#start = start;
    this.#ordered = ordered;
    this.#ahead = ahead;
  }

  async *results(items: unknown, signals: AbortSignal[]): AsyncGenerator<unknown, void, undefined> {
    const source = openSource(items);
    this.#upcoming.count = lengthOf(items);
    this.#queue.upcoming.add(this.#upcoming);
    const ready = this.#ordered ? this.#slots : this.#finished;
    try {
      for (const signal of signals) {
        throwIfAborted(signal);
        // The tasks hear of an abort themselves, but the loop may be waiting on its source with no task at all.
        watch(signal, this, (_, reason) => this.#fail(reason));
      }
      /** In order, the results after a cancelled item would be taken for those of other items. */
      let hasGap = false;
      while (this.#hasMore) {
        if (this.#phase === 'resting') void this.#pull(source);
        const slot = ready.first;
        if (slot?.outcome) {
          const { failed, value } = slot.outcome;
          ready.remove(slot);
          this.#count--;
          if (failed && !(this.#closure && isRefusedByClosing(value))) throw value;
          hasGap ||= failed && this.#ordered;
          if (!failed && !hasGap) yield value;
        } else if (this.#hasMore) {
          await new Promise<void>((resolve) => {
            this.#wakeConsumer = resolve;
          });
        }
      }
      if (this.#closure) throw this.#closure;
    } finally {
      for (const signal of signals) unwatch(signal, this);
      this.#stop(this.#slots.first);
      const isReading = this.#phase === 'awaiting item';
      const closing = this.#exhausted ? undefined : source.close(isReading);
      // An async generator answers `return` only after the pull under way, which may never end.
      if (isReading) Promise.resolve(closing).catch(this.#queue.fault);
      else await closing;
    }
  }

  get #hasMore(): boolean {
    return this.#count > 0 || !(this.#exhausted || this.#closure);
  }

  #fail(reason: unknown): void {
    if (!this.#stopped) this.#finish(this.#addSlot(), true, reason);
  }

  async #pull(source: Source): Promise<void> {
    const { settings } = this.#queue;
    const ahead = this.#ahead ?? (settings.concurrency < Infinity ? Math.max(16, 2 * settings.concurrency) : 128);
    this.#upcoming.ahead = ahead;
    try {
      while (!this.#stopped && !this.#exhausted && (this.isCollected ? this.#unfinished : this.#count) < ahead) {
        const tenant = this.#tenant;
        // The map keeps within its tenant's `maxQueued`, and goes on when one of its items ends.
        if (tenant && tenant.stats.size >= tenant.maxQueued && this.#unfinished > 0) break;
        this.#phase = 'awaiting item';
        // A source that throws is finished, and must not be closed.
        const step = await Promise.resolve(source.next()).catch((error) => this.#sourceFailed(error));
        if (step.done) this.#exhausted = true;
        else {
          this.#phase = 'awaiting room';
          if (settings.isBounded && !this.#stopped) await this.#queue.whenRoom();
          else if (mustYield(now())) await new Promise<void>(afterTurn);
          if (!this.#stopped) this.#track(step.value);
          if (this.#tenant?.lookUp && this.#tenant.stats.size > 1) await this.#tenant.lookUp.catch(() => {});
        }
      }
    } catch (error) {
      this.#fail(error);
    }
    this.#phase = 'resting';
    if (!this.#exhausted) return;
    this.#queue.upcoming.delete(this.#upcoming);
    this.#wakeConsumer?.();
  }

  #sourceFailed(error: unknown): never {
    this.#exhausted = true;
    throw error;
  }

  #addSlot(): Slot {
    const slot = { previous: undefined, next: undefined };
    this.#slots.add(slot);
    this.#count++;
    this.#unfinished++;
    return slot;
  }

  #track(item: unknown): void {
    const slot = this.#addSlot();
    const fail = (error: unknown): void => this.#finish(slot, true, error);
    this.#upcoming.count--;
    try {
      const { caller, promise } = this.#start(item, fail);
      slot.caller = caller;
      this.#tenant = caller?.task.ofTenant;
      promise.then((value) => this.#finish(slot, false, value), fail);
      // The loop may have ended while the item was being pushed.
      if (slot.abandoned) this.#stop(slot);
    } catch (error) {
      fail(error);
    }
  }

  #finish(slot: Slot, failed: boolean, value: unknown): void {
    if (slot.abandoned || slot.outcome) return;
    slot.outcome = { failed, value };
    this.#unfinished--;
    if (!this.#ordered) {
      this.#slots.remove(slot);
      this.#finished.add(slot);
    }
    if (failed && this.#queue.isClosed() && isRefusedByClosing(value)) {
      this.#closure ??= value;
      this.#stop(undefined);
    }
    // In order, the items before a failed one are still finished and yielded.
    else if (failed) this.#stop(this.#ordered ? slot.next : this.#slots.first);
    this.#wakeConsumer?.();
  }

  /** Pulls no more, and cancels the items from `first` on. */
  #stop(first: Slot | undefined): void {
    this.#stopped = true;
    this.#queue.upcoming.delete(this.#upcoming);
    const callers: Caller<Key>[] = [];
    for (let slot = first; slot; slot = slot.next) {
      slot.abandoned = true;
      if (slot.caller && !slot.outcome) callers.push(slot.caller);
    }
    if (callers.length > 0) this.#queue.leave(callers, new CancelledError('The map loop has ended'));
  }
}

/** Makes the results awaitable as an array too. */
function withArray(mapping: Mapping, results: AsyncGenerator<unknown, void, undefined>): Mapped<unknown> {
  let collecting: Promise<unknown[]> | undefined;
  async function collect(): Promise<unknown[]> {
    const all: unknown[] = [];
    mapping.isCollected = true;
    for await (const result of results) all.push(result);
    return all;
  }
  const forward = (method: 'then' | 'catch' | 'finally') => [
    method,
    (...handlers: unknown[]) => {
      collecting ??= collect();
      return Reflect.apply(collecting[method], collecting, handlers);
    },
  ];
  return Object.assign(results, Object.fromEntries((['then', 'catch', 'finally'] as const).map(forward)));
}

/** Checks the arguments at once; the items are not touched until the loop begins or the results are awaited. */
export function map(queue: Core, items: unknown, fn: unknown, given: unknown): Mapped<unknown> {
  const { taskChecks, settings } = queue;
  if (!isAsyncSource(items) && !Object(items)[Symbol.iterator])
    throw invalid('items', 'an iterable or an async iterable', items);
  const options = plainOptions(given, { ...taskChecks, ordered: true, ahead: true, settled: true });
  const work = callable<(item: unknown, context: TaskContext) => unknown>(fn, 'fn');
  const { ordered, ahead, settled, ...taskOptions } = options;
  const specFor = specFromArguments(taskOptions, taskChecks);
  const signals = [...new Set([options.signal, settings.signal])].filter(isObject) as unknown as AbortSignal[];
  const upcoming: Upcoming = {
    count: 0,
    spec: undefined,
    hasOwnKeys: typeof options.key === 'function',
    ahead: Infinity,
  };
  let count = 0;

  function start(item: unknown, onFailure?: (error: unknown) => void): Started {
    const index = count++;
    const spec = specFor([item], item);
    upcoming.spec = spec;
    const prepared = queue.prepare((context) => work(item, Object.assign(context, { index })), spec, {
      fn: work,
      args: [item],
    });
    const caller = queue.push(...prepared, onFailure);
    return { caller, promise: caller.promise };
  }

  function startSettled(item: unknown): Started {
    const index = count;
    let pushed: Started;
    try {
      pushed = start(item);
    } catch (error) {
      pushed = { caller: undefined, promise: Promise.reject(error) };
    }
    const promise = pushed.promise.then(
      (value) => ({ status: 'fulfilled', value, item, index }),
      (reason) => {
        // An abort or a closed queue is no failure of the item, and all later items would meet it too.
        if (signals.some(({ aborted }) => aborted) || (queue.isClosed() && reason instanceof QueueClosedError))
          throw reason;
        return { status: 'rejected', reason, item, index };
      },
    );
    return { caller: pushed.caller, promise };
  }

  const each = flag(settled ?? false, 'settled') ? startSettled : start;
  const limit = ahead == null ? undefined : wholeFrom(1)(ahead, 'ahead');
  const mapping = new Mapping(queue, each, upcoming, flag(ordered ?? true, 'ordered'), limit);
  return withArray(mapping, mapping.results(items, signals));
}
