import { callable, flag, invalid, isObject, wholeFrom } from '../checks.js';
import { type Linked, List } from '../collections/list.js';
import { CancelledError, QueueClosedError } from '../errors.js';
import { plainOptions } from '../read-options.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import { unwatch, watch } from '../signals.js';
import type { Spec } from '../task/spec.js';
import type { TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import { afterTurn, mustYield } from '../time/event-loop.js';
import type { Core, Pushed, TaskFn } from './core.js';
import { specFromArguments } from './derived-options.js';

type Source = Iterator<unknown> | AsyncIterator<unknown>;

/** An item that has been pulled and not yet yielded. */
interface Slot extends Linked<Slot> {
  task?: Pushed;
  outcome?: { failed: boolean; value: unknown };
  abandoned?: true;
}

/** One run of `map`. Pulling goes on beside the consumer, so a slow source never holds back a finished result. */
class Mapping {
  readonly #scheduler: Scheduler;
  readonly #start: (item: unknown) => Pushed;
  readonly #ordered: boolean;
  readonly #ahead: number | undefined;
  /** In the order of the items. */
  readonly #slots = new List<Slot>();
  /** In the order of finishing; only when not `ordered`. */
  readonly #finished = new List<Slot>();
  #count = 0;
  #phase: 'resting' | 'awaiting room' | 'awaiting item' = 'resting';
  #exhausted = false;
  #stopped = false;
  #wakeConsumer: (() => void) | undefined;

  constructor(scheduler: Scheduler, start: (item: unknown) => Pushed, ordered: boolean, ahead: number | undefined) {
    this.#scheduler = scheduler;
    this.#start = start;
    this.#ordered = ordered;
    this.#ahead = ahead;
  }

  async *results(open: () => Source, signals: AbortSignal[]): AsyncGenerator<unknown, void, undefined> {
    const source = open();
    const ready = this.#ordered ? this.#slots : this.#finished;
    try {
      for (const signal of signals) {
        signal.throwIfAborted();
        // The tasks hear of an abort themselves, but the loop may be waiting on its source with no task at all.
        watch(signal, this, (_, reason) => this.#fail(reason));
      }
      while (!this.#exhausted || this.#count > 0) {
        if (this.#phase === 'resting') void this.#pull(source);
        const slot = ready.first;
        if (slot?.outcome) {
          ready.remove(slot);
          this.#count--;
          if (slot.outcome.failed) throw slot.outcome.value;
          yield slot.outcome.value;
        } else if (!this.#exhausted || this.#count > 0) {
          await new Promise<void>((resolve) => {
            this.#wakeConsumer = resolve;
          });
        }
      }
    } finally {
      for (const signal of signals) unwatch(signal, this);
      this.#stop(this.#slots.first);
      const closing = this.#exhausted ? undefined : source.return?.();
      // An async generator answers `return` only after the pull under way, which may never end.
      if (this.#phase === 'awaiting item') Promise.resolve(closing).catch(this.#scheduler.emitter.fault);
      else await closing;
    }
  }

  #fail(reason: unknown): void {
    if (!this.#stopped) this.#finish(this.#addSlot(), true, reason);
  }

  async #pull(source: Source): Promise<void> {
    const { settings, status } = this.#scheduler;
    const ahead = this.#ahead ?? (settings.concurrency < Infinity ? Math.max(16, 2 * settings.concurrency) : 128);
    try {
      while (!this.#stopped && !this.#exhausted && this.#count < ahead) {
        this.#phase = 'awaiting item';
        // A source that throws is finished, and must not be closed.
        const step = await Promise.resolve(source.next()).catch((error) => this.#sourceFailed(error));
        if (step.done) this.#exhausted = true;
        else {
          this.#phase = 'awaiting room';
          if (settings.isBounded && !this.#stopped) await status.whenRoom();
          else if (mustYield(now())) await new Promise<void>(afterTurn);
          if (!this.#stopped) this.#track(this.#start(step.value));
        }
      }
    } catch (error) {
      this.#fail(error);
    }
    this.#phase = 'resting';
    if (this.#exhausted) this.#wakeConsumer?.();
  }

  #sourceFailed(error: unknown): never {
    this.#exhausted = true;
    throw error;
  }

  #addSlot(): Slot {
    const slot = { previous: undefined, next: undefined };
    this.#slots.add(slot);
    this.#count++;
    return slot;
  }

  #track(task: Pushed): void {
    const slot = this.#addSlot();
    slot.task = task;
    task.promise.then(
      (value) => this.#finish(slot, false, value),
      (error) => this.#finish(slot, true, error),
    );
  }

  #finish(slot: Slot, failed: boolean, value: unknown): void {
    if (slot.abandoned) return;
    slot.outcome = { failed, value };
    if (!this.#ordered) {
      this.#slots.remove(slot);
      this.#finished.add(slot);
    }
    // In order, the items before a failed one are still finished and yielded.
    if (failed) this.#stop(this.#ordered ? slot.next : this.#slots.first);
    this.#wakeConsumer?.();
  }

  /** Pulls no more, and cancels the items from `first` on. */
  #stop(first: Slot | undefined): void {
    this.#stopped = true;
    const tasks: Pushed[] = [];
    for (let slot = first; slot; slot = slot.next) {
      slot.abandoned = true;
      if (slot.task) tasks.push(slot.task);
    }
    if (tasks.length === 0) return;
    const reason = new CancelledError('The map loop has ended');
    this.#scheduler.loop.change(() => {
      for (const task of tasks) task.abort(reason);
    });
  }
}

/** Checks the arguments at once; the items are not touched until the loop begins. */
export function map(
  { scheduler, taskChecks }: Core,
  push: (fn: TaskFn, spec: Spec, source: object) => Pushed,
  items: unknown,
  fn: unknown,
  given: unknown,
): AsyncGenerator<unknown> {
  const iterable = Object(items) as Partial<Iterable<unknown> & AsyncIterable<unknown>>;
  const open: (() => Source) | undefined = iterable[Symbol.asyncIterator] ?? iterable[Symbol.iterator];
  if (!open) throw invalid('items', 'an iterable or an async iterable', items);
  const options = plainOptions(given, { ...taskChecks, ordered: true, ahead: true, settled: true });
  const work = callable<(item: unknown, context: TaskContext) => unknown>(fn, 'fn');
  const { ordered, ahead, settled, ...taskOptions } = options;
  const specFor = specFromArguments(taskOptions, taskChecks);
  const signals = [...new Set([options.signal, scheduler.settings.signal])].filter(
    isObject,
  ) as unknown as AbortSignal[];
  let count = 0;

  function start(item: unknown): Pushed {
    const index = count++;
    return push((context) => work(item, Object.assign(context, { index })), specFor([item], item), work);
  }

  function startSettled(item: unknown): Pushed {
    const index = count;
    let pushed: Pushed;
    try {
      pushed = start(item);
    } catch (error) {
      pushed = { promise: Promise.reject(error), abort() {} };
    }
    const promise = pushed.promise.then(
      (value) => ({ status: 'fulfilled', value, item, index }),
      (reason) => {
        // These are no failure of the item, and all later ones would meet them too.
        if (signals.some(({ aborted }) => aborted) || (scheduler.closed && reason instanceof QueueClosedError))
          throw reason;
        return { status: 'rejected', reason, item, index };
      },
    );
    return { promise, abort: pushed.abort };
  }

  const each = flag(settled ?? false, 'settled') ? startSettled : start;
  const limit = ahead == null ? undefined : wholeFrom(1)(ahead, 'ahead');
  return new Mapping(scheduler, each, flag(ordered ?? true, 'ordered'), limit).results(() => open.call(items), signals);
}
