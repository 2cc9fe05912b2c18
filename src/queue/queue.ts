import { callable, finite, flag, invalid, readOptions } from '../checks.js';
import { CancelledError } from '../errors.js';
import type { QueueEvents } from '../scheduler/events.js';
import { noStats, type QueueStats } from '../scheduler/lane.js';
import { reconfigure } from '../scheduler/reconfigure.js';
import { Scheduler } from '../scheduler/scheduler.js';
import type { Task, TaskKind } from '../scheduler/task.js';
import { now } from '../time/clock.js';
import { duration } from '../time/duration.js';
import { specFromArguments } from './derived-options.js';
import { asyncDispose } from './dispose.js';
import { findWaiting } from './handles.js';
import { map } from './map.js';
import { liveChecks, queueChecks, readKey, readSpec } from './options.js';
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

/** Checks arguments and hands them to the scheduler. The documented, precisely typed face of this class is `Queue`. */
export class QueueFacade implements Record<keyof Queue, unknown> {
  readonly #scheduler: Scheduler;
  readonly #onClosed: (() => void) | undefined;

  constructor(options: unknown, onClosed?: () => void) {
    const { store, shared, ...settings } = readOptions(options, queueChecks);
    this.#scheduler = new Scheduler(store);
    this.#scheduler.remote = shared?.connect(this.#scheduler);
    this.#onClosed = onClosed;
    reconfigure(this.#scheduler, settings);
  }

  get name(): string | undefined {
    return this.#scheduler.settings.name;
  }

  get size(): number {
    return this.#scheduler.stats.size;
  }

  get running(): number {
    return this.#scheduler.stats.running;
  }

  get isFull(): boolean {
    return this.#scheduler.status.isFull;
  }

  get isPaused(): boolean {
    return this.#scheduler.settings.paused;
  }

  push(fn: unknown, options?: unknown): Promise<unknown> {
    return this.#push(fn, options, 'call');
  }

  pushAll(entries: unknown, options?: unknown): Promise<unknown[]> {
    if (!Array.isArray(entries)) return Promise.reject(invalid('entries', 'an array', entries));
    return allOf(Array.from(entries, (entry) => this.push(typeof entry === 'function' ? entry : () => entry, options)));
  }

  submit(fn: unknown, options?: unknown): void {
    this.#scheduler.admission.push(callable<Task['fn']>(fn, 'fn'), readSpec(options, 'submit'));
  }

  wrap(fn: unknown, options?: unknown): (...args: unknown[]) => Promise<unknown> {
    const work = callable(fn, 'fn');
    const specFor = specFromArguments(options);
    const { admission } = this.#scheduler;
    return function (this: unknown, ...args) {
      try {
        return admission.push(() => work.apply(this, args), specFor(args, args)).promise;
      } catch (error) {
        return Promise.reject(error);
      }
    };
  }

  map(items: unknown, fn: unknown, options?: unknown): AsyncGenerator<unknown> {
    return map(this.#scheduler, items, fn, options);
  }

  take(options?: unknown): Promise<unknown> {
    return this.#push(timeWaited, options, 'take');
  }

  tryTake(options?: unknown): boolean {
    return tryTake(this.#scheduler, options);
  }

  acquire(options?: unknown): Promise<unknown> {
    return this.#push(permitFor, options, 'permit');
  }

  estimate(options?: unknown): number {
    return estimateWait(this.#scheduler, options);
  }

  cancel(handle: unknown): boolean {
    return this.#cancel(findWaiting(this.#scheduler, handle));
  }

  setPriority(handle: unknown, priority: unknown): boolean {
    const checked = finite(priority, 'priority');
    const tasks = findWaiting(this.#scheduler, handle);
    for (const task of tasks) this.#scheduler.backlog.setPriority(task, checked);
    this.#scheduler.pump();
    return tasks.length > 0;
  }

  clear(filter?: unknown): void {
    const key = readKey(filter);
    const { backlog, lanes } = this.#scheduler;
    const lane = lanes.find(key);
    if (lane) this.#cancel(backlog.tasks(key === undefined ? undefined : lane));
  }

  pause(): void {
    this.configure({ paused: true });
  }

  resume(): void {
    this.configure({ paused: false });
  }

  holdFor(wait: unknown, filter?: unknown): void {
    this.#scheduler.hold(readKey(filter), now(), duration(wait, 'holdFor duration'));
    this.#scheduler.pump();
  }

  configure(options: unknown): void {
    reconfigure(this.#scheduler, readOptions(options, liveChecks));
  }

  async close(options?: unknown): Promise<void> {
    const { cancel } = readOptions(options, { cancel: flag });
    const { status, runner, remote } = this.#scheduler;
    status.closed = true;
    if (cancel) {
      runner.mayRetry = false;
      this.clear();
    }
    this.resume();
    await this.whenDrained();
    if (remote) await remote.flushed();
    this.#onClosed?.();
  }

  [asyncDispose](): Promise<void> {
    return this.close();
  }

  whenDrained(): Promise<void> {
    return this.#scheduler.status.when('drain');
  }

  whenEmpty(): Promise<void> {
    return this.#scheduler.status.when('empty');
  }

  whenRoom(): Promise<void> {
    return this.#scheduler.status.whenRoom();
  }

  stats(filter?: unknown): QueueStats {
    const key = readKey(filter);
    return { ...((key === undefined ? this.#scheduler : this.#scheduler.lanes.find(key))?.stats ?? noStats()) };
  }

  on(event: keyof QueueEvents, listener: unknown): this {
    this.#scheduler.emitter.listen('on', event, listener);
    return this;
  }

  once(event: keyof QueueEvents, listener: unknown): this {
    this.#scheduler.emitter.listen('once', event, listener);
    return this;
  }

  off(event: keyof QueueEvents, listener: unknown): this {
    this.#scheduler.emitter.listen('off', event, listener);
    return this;
  }

  #push(fn: unknown, options: unknown, kind: TaskKind): Promise<unknown> {
    try {
      return this.#scheduler.admission.push(callable<Task['fn']>(fn, 'fn'), readSpec(options, kind)).promise;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #cancel(tasks: Task[]): boolean {
    if (tasks.length > 0) this.#scheduler.abort(tasks, new CancelledError());
    return tasks.length > 0;
  }
}

/** Makes a queue. Throws a `TypeError` or `RangeError` that names a bad option. */
export function createQueue(options?: QueueOptions): Queue {
  return new QueueFacade(options) as Queue;
}
