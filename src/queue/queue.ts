import { callable, finite, flag, invalid, readOptions } from '../checks.js';
import { CancelledError } from '../errors.js';
import { type QueueTask, Scheduler } from '../scheduler/scheduler.js';
import { isDrained, isEmpty } from '../scheduler/status.js';
import { MemoryStore } from '../store/memory-store.js';
import { noStats } from '../task/counts.js';
import type { QueueEvents } from '../task/events.js';
import type { TaskKind } from '../task/spec.js';
import { now } from '../time/clock.js';
import { duration } from '../time/duration.js';
import { specFromArguments } from './derived-options.js';
import { asyncDispose } from './dispose.js';
import { map } from './map.js';
import { liveChecks, queueChecks, readKey, readSpec, taskHandle } from './options.js';
import { estimateWait, permitFor, timeWaited, tryTake } from './turns.js';
import type { Queue, QueueOptions } from './types.js';

/** `Promise.all`, but as with one task, a cancellation is marked as handled. */
function allOf(promises: Promise<unknown>[]): Promise<unknown[]> {
  const all: Promise<unknown[]> = Promise.all(promises).catch((error) => {
    if (error instanceof CancelledError) all.catch(() => {});
    throw error;
  });
  return all;
}

/**
 * Checks arguments and hands them to the scheduler. `Queue` is the documented, precisely typed face of the result. Its
 * methods are closures, so that they work unbound and behind a proxy.
 */
export function makeQueue(options: unknown, onClosed?: () => void): Queue {
  const { store = new MemoryStore<QueueTask>(), shared, ...given } = readOptions(options, queueChecks);
  const scheduler = new Scheduler(store, given.signal, shared);
  const { settings, stats, status, limits, backlog, loop, emitter } = scheduler;
  const configure = (changes: typeof given): void => loop.change(() => limits.configure(changes));
  configure(given);

  function push(fn: unknown, taskOptions: unknown, kind: TaskKind): Promise<unknown> {
    try {
      return scheduler.admit(scheduler.create(callable(fn, 'fn'), readSpec(taskOptions, kind)));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  function cancel(tasks: QueueTask[]): boolean {
    if (tasks.length > 0) scheduler.abort(tasks, new CancelledError());
    return tasks.length > 0;
  }

  async function close(closeOptions?: unknown): Promise<void> {
    if (readOptions(closeOptions, { cancel: flag }).cancel) {
      scheduler.closed = 'cancelled';
      cancel(backlog.tasks());
    }
    scheduler.closed ||= 'gently';
    configure({ paused: false });
    await status.when(isDrained);
    await limits.remote?.flushed();
    onClosed?.();
  }

  const listen = (how: 'on' | 'once' | 'off') => (event: keyof QueueEvents, listener: unknown) => {
    emitter.listen(how, event, listener);
    return queue;
  };

  const queue: Record<keyof Queue | typeof Symbol.toStringTag, unknown> = {
    [Symbol.toStringTag]: 'Queue',
    get name() {
      return settings.name;
    },
    get size() {
      return stats.size;
    },
    get running() {
      return stats.running;
    },
    get isFull() {
      return scheduler.isFull;
    },
    get isPaused() {
      return settings.paused;
    },

    push: (fn: unknown, taskOptions?: unknown) => push(fn, taskOptions, 'call'),
    pushAll(entries: unknown, taskOptions?: unknown) {
      if (!Array.isArray(entries)) return Promise.reject(invalid('entries', 'an array', entries));
      return allOf(
        Array.from(entries, (entry) => push(typeof entry === 'function' ? entry : () => entry, taskOptions, 'call')),
      );
    },
    submit(fn: unknown, taskOptions?: unknown) {
      scheduler.admit(scheduler.create(callable(fn, 'fn'), readSpec(taskOptions, 'submit')));
    },
    wrap(fn: unknown, wrapOptions?: unknown) {
      const work = callable(fn, 'fn');
      const specFor = specFromArguments(wrapOptions);
      return function (this: unknown, ...args: unknown[]) {
        try {
          return scheduler.admit(scheduler.create(() => work.apply(this, args), specFor(args, args)));
        } catch (error) {
          return Promise.reject(error);
        }
      };
    },
    map: (items: unknown, fn: unknown, mapOptions?: unknown) => map(scheduler, items, fn, mapOptions),

    take: (turnOptions?: unknown) => push(timeWaited, turnOptions, 'take'),
    tryTake: (turnOptions?: unknown) => tryTake(scheduler, turnOptions),
    acquire: (turnOptions?: unknown) => push(permitFor, turnOptions, 'permit'),
    estimate: (turnOptions?: unknown) => estimateWait(scheduler, turnOptions),

    cancel: (handle: unknown) => cancel(backlog.find(taskHandle(handle))),
    setPriority(handle: unknown, priority: unknown) {
      const checked = finite(priority, 'priority');
      const tasks = backlog.find(taskHandle(handle));
      loop.change(() => {
        for (const task of tasks) {
          const readyAt = task.state === 'delayed' ? task.extras?.due?.sortKey : undefined;
          if (task.isWaiting && task.priority !== checked) scheduler.move(task, readyAt, checked);
        }
      });
      return tasks.length > 0;
    },
    clear(filter?: unknown) {
      const name = readKey(filter);
      const key = limits.keys.find(name);
      if (key) cancel(backlog.tasks(name === undefined ? undefined : key));
    },
    pause: () => configure({ paused: true }),
    resume: () => configure({ paused: false }),
    holdFor: (wait: unknown, filter?: unknown) =>
      loop.change(() => limits.hold(readKey(filter), now(), duration(wait, 'holdFor duration'))),
    configure: (changes: unknown) => configure(readOptions(changes, liveChecks)),
    close,
    [asyncDispose]: () => close(),

    whenDrained: () => status.when(isDrained),
    whenEmpty: () => status.when(isEmpty),
    whenRoom: () => status.whenRoom(),
    stats(filter?: unknown) {
      const name = readKey(filter);
      return { ...(name === undefined ? stats : (limits.keys.find(name)?.stats ?? noStats())) };
    },
    on: listen('on'),
    once: listen('once'),
    off: listen('off'),
  };
  return queue as Queue;
}

/** Makes a queue. Throws a `TypeError` or `RangeError` that names a bad option. */
export function createQueue(options?: QueueOptions): Queue {
  return makeQueue(options);
}
