import { callable, finite, flag, invalid, isThenable } from '../checks.js';
import { CancelledError } from '../errors.js';
import type { Key } from '../limits/scope.js';
import { checkHost } from '../platform.js';
import { plainOptions, readOptions } from '../read-options.js';
import { type QueueTask, Scheduler } from '../scheduler/scheduler.js';
import { isDrained, isEmpty, noneRuns } from '../scheduler/status.js';
import { MemoryStore } from '../store/memory-store.js';
import type { QueueEvents } from '../task/events.js';
import { Joiner } from '../task/joiner.js';
import type { Options } from '../task/settings.js';
import { isJoinable, PLAIN_CALL, type Spec, type TaskKind } from '../task/spec.js';
import type { Caller } from '../task/task.js';
import { now } from '../time/clock.js';
import { durationOrPassed } from '../time/duration.js';
import { CORE, type Core, type Extension, operationsOf, type Source, type TaskFn } from './core.js';
import { Dedupe } from './dedupe.js';
import { specFromArguments } from './derived-options.js';
import { asyncDispose } from './dispose.js';
import { findScope, inspect, isOf, matching, statusOf } from './inspect.js';
import { map } from './map.js';
import {
  type Filter,
  liveChecks,
  taskChecks as plainChecks,
  queueChecks,
  readFilter,
  readKey,
  readSpec,
  taskHandle,
} from './options.js';
import { reset, setRemaining, usage } from './quotas.js';
import { Replace } from './replace.js';
import { stream } from './stream.js';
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
export function makeQueue(options: unknown, extension?: Extension, onClosed?: () => void): Queue {
  const { store = new MemoryStore<QueueTask>(), shared, ...given } = readOptions(options, queueChecks);
  checkHost();
  const scheduler = new Scheduler(store, given.signal, shared, extension);
  const { settings, stats, status, limits, backlog, loop, emitter } = scheduler;
  const taskChecks = { ...plainChecks, ...extension?.checks };
  const prepare = extension?.prepare;
  const core: Core = {
    ...operationsOf(scheduler, extension),
    taskChecks,
    upcoming: scheduler.upcoming,
    push: pushPrepared,
  };
  let dedupe: Dedupe | undefined;
  let replace: Replace | undefined;

  const { configure } = core;
  configure(extension ? { limits: [], ...given } : given);

  function applyLive(changes: unknown): Partial<Options> {
    const checked = readOptions(changes, liveChecks);
    configure(checked);
    return checked;
  }

  function pushPrepared(fn: TaskFn, spec: Spec, onFailure?: (error: unknown) => void): Caller<Key> {
    const caller = isJoinable(spec) ? new Joiner<Key>(spec, core.presentContext()) : scheduler.create(fn, spec);
    if (onFailure) caller.extend().onFailure = onFailure;
    if (!(caller instanceof Joiner)) {
      caller.detach();
      scheduler.admit(caller);
    } else if (spec.terms.replace === undefined) {
      dedupe ??= new Dedupe(core);
      dedupe.push(fn, caller);
    } else {
      replace ??= new Replace(core);
      replace.push(Object.assign(caller, { fn }));
    }
    return caller;
  }

  function admit(fn: TaskFn, spec: Spec, source?: Source): Promise<unknown> {
    const isPlain = !isJoinable(spec) && (prepare === undefined || spec.terms.isTurn);
    return isPlain
      ? scheduler.admit(scheduler.create(fn, spec))
      : pushPrepared(...core.prepare(fn, spec, source)).promise;
  }

  function push(fn: unknown, taskOptions: unknown, kind: TaskKind): Promise<unknown> {
    try {
      const isPlain = taskOptions === undefined && kind === 'call';
      return admit(callable(fn, 'fn'), isPlain ? PLAIN_CALL : readSpec(taskOptions, kind, taskChecks));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  function waiting(filter: Filter): QueueTask[] {
    const { key, tenant } = filter;
    return backlog.tasks(findScope(limits, tenant === undefined ? { key } : { tenant })).filter(isOf(filter));
  }

  function cancel(callers: Caller<Key>[]): boolean {
    // An error is costly, so the tasks that have never run share one.
    const ofUntried = callers.length > 0 && new CancelledError();
    core.together(() => {
      for (const caller of callers)
        scheduler.callers.leave(caller, caller.task.failures > 0 ? new CancelledError() : ofUntried);
    });
    return callers.length > 0;
  }

  function whenDrained(): Promise<void> {
    const { remote } = limits;
    return remote ? status.when(isDrained).then(() => remote.flushed()) : status.when(isDrained);
  }

  async function close(closeOptions?: unknown): Promise<void> {
    if (readOptions(closeOptions, { cancel: flag }).cancel) {
      scheduler.closed = 'cancelled';
      cancel(backlog.tasks());
    }
    scheduler.closed ||= 'gently';
    loop.change(() => {
      configure({ paused: false });
      // Nothing more can join a batch.
      if (limits.queue.ready < stats.size) for (const task of backlog.tasks()) task.extras?.group?.release?.();
    });
    await whenDrained();
    onClosed?.();
  }

  const listen = (how: 'on' | 'once' | 'off') => (event: keyof QueueEvents, listener: unknown) => {
    emitter.listen(how, event, listener);
    return queue;
  };

  const queue: Record<keyof Queue | symbol, unknown> = {
    [Symbol.toStringTag]: 'Queue',
    [Symbol.for('nodejs.util.inspect.custom')]: (_depth: number, how: object, show: (...args: unknown[]) => string) =>
      `Queue ${show((queue as unknown as Queue).inspect(), { ...how, depth: 3 })}`,
    [CORE]: () => core,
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
      // The work behind a promise has begun already, under no limit.
      const begun = entries.findIndex(isThenable);
      if (begun >= 0)
        return Promise.reject(invalid(`entries[${begun}]`, 'a function such as () => fetch(url)', entries[begun]));
      return allOf(
        Array.from(entries, (entry) => push(typeof entry === 'function' ? entry : () => entry, taskOptions, 'call')),
      );
    },
    submit(fn: unknown, taskOptions?: unknown) {
      admit(callable(fn, 'fn'), readSpec(taskOptions, 'submit', taskChecks));
    },
    wrap(fn: unknown, wrapOptions?: unknown) {
      const work = callable(fn, 'fn');
      const { context: given, ...rest } = plainOptions(wrapOptions, { ...taskChecks, context: true });
      const hasContext = flag(given ?? false, 'context');
      const specFor = specFromArguments(rest, taskChecks);
      return function (this: unknown, ...args: unknown[]) {
        try {
          return admit(
            (context) => work.apply(this, hasContext ? [context, ...args] : args),
            specFor(args, args, this),
            prepare && { fn: work, self: this, args },
          );
        } catch (error) {
          return Promise.reject(error);
        }
      };
    },
    map: (items: unknown, fn: unknown, mapOptions?: unknown) => map(core, items, fn, mapOptions),
    stream: (fn: unknown, taskOptions?: unknown) => stream(core, fn, taskOptions),

    take: (turnOptions?: unknown) => push(timeWaited, turnOptions, 'take'),
    tryTake: (turnOptions?: unknown) => tryTake(scheduler, turnOptions),
    acquire: (turnOptions?: unknown) => push(permitFor, turnOptions, 'permit'),
    estimate: (turnOptions?: unknown) => estimateWait(scheduler, turnOptions),

    cancel(handle: unknown) {
      if (typeof handle === 'function') return cancel(matching(backlog.tasks(), callable(handle, 'predicate')));
      return cancel(backlog.find(taskHandle(handle)));
    },
    setPriority(handle: unknown, priority: unknown) {
      const checked = finite(priority, 'priority');
      const tasks = [...new Set(backlog.find(taskHandle(handle)).map(({ task }) => task))];
      scheduler.setPriority(tasks, checked);
      return tasks.length > 0;
    },
    clear: (filter?: unknown) => void cancel(waiting(readFilter(filter))),
    pause: () => configure({ paused: true }),
    resume: () => configure({ paused: false }),
    holdFor: (wait: unknown, filter?: unknown) =>
      core.hold(readKey(filter), durationOrPassed(wait, 'holdFor duration')),
    configure: (changes: unknown) => void (extension ? extension.configure(changes, applyLive) : applyLive(changes)),
    usage: (filter?: unknown) => usage(scheduler, filter, extension),
    reset: (filter?: unknown) => reset(scheduler, filter),
    setRemaining: (amount: unknown, filter?: unknown) => setRemaining(scheduler, amount, filter),
    close,
    [asyncDispose]: () => close(),

    whenDrained,
    whenEmpty: () => status.when(isEmpty),
    whenNoneRunning: () => status.when(noneRuns),
    inspect: (filter?: unknown) => inspect(scheduler, readFilter(filter), extension),
    tasks(filter?: unknown) {
      const [names, at] = [readFilter(filter), now()];
      const running = scheduler.runner.running.toArray().filter(isOf(names));
      return [...running, ...waiting(names)].map((task) => statusOf(task, at));
    },
    whenRoom: () => status.whenRoom(),
    stats: (filter?: unknown) => ({ ...(findScope(limits, readFilter(filter))?.stats ?? stats) }),
    on: listen('on'),
    once: listen('once'),
    off: listen('off'),
  };
  return queue as unknown as Queue;
}

/**
 * Makes a queue. Throws a `TypeError` or `RangeError` that names a bad option.
 *
 * @example
 * const queue = createQueue({ limits: [slidingWindow({ limit: 20, interval: '1s' })], concurrency: 8, retry: 3 });
 * const result = await queue.push(({ signal }) => work(signal));
 */
export function createQueue(options?: QueueOptions): Queue {
  return makeQueue(options);
}
