import { QueueClosedError } from '../errors.js';
import { keepAlive } from './keep-alive.js';
import { Room } from './room.js';
import type { Scheduler } from './scheduler.js';
import { type Abortable, unwatch, watch } from './signals.js';

/** The state of the queue as a whole: announces each transition once, and keeps the `when…` promises. */
export class Status implements Abortable {
  /** These four are as last announced. */
  isBusy = false;
  #hasWaiting = false;
  #wasFull = false;
  #wasThrottled = false;
  closed = false;
  /** Made by the first `whenRoom`. */
  room: Room | undefined = undefined;
  readonly #owner: Scheduler;
  readonly #pending: Record<'empty' | 'drain', Deferred | undefined> = { empty: undefined, drain: undefined };

  constructor(owner: Scheduler) {
    this.#owner = owner;
  }

  /** Why any new task would be refused, if it would. */
  get refusal(): { error: unknown } | undefined {
    const { signal } = this.#owner.settings;
    if (signal?.aborted) return { error: signal.reason };
    return this.closed ? { error: new QueueClosedError() } : undefined;
  }

  /** Where nothing may wait at all, there is room as long as a task could start. */
  get isFull(): boolean {
    const owner = this.#owner;
    return owner.backlog.compareToBounds() >= 0 && (owner.stats.size > 0 || !owner.hasFreeSlot);
  }

  when(name: 'empty' | 'drain'): Promise<void> {
    const { size, running } = this.#owner.stats;
    if (size === 0 && (name === 'empty' || running === 0)) return Promise.resolve();
    this.#pending[name] ??= defer();
    // A task's rejection takes one more turn than its result, and its handlers should still have run by then.
    return this.#pending[name].promise.then();
  }

  whenRoom(): Promise<void> {
    this.room ??= new Room(this.#owner);
    return this.room.wait();
  }

  /** The queue's signal aborted. */
  abort(reason: unknown): void {
    const owner = this.#owner;
    owner.abort([...owner.backlog.tasks(), ...owner.runner.running.toArray()], reason);
  }

  becomeBusy(): void {
    if (this.isBusy) return;
    const { settings, emitter } = this.#owner;
    this.isBusy = true;
    if (settings.signal?.aborted === false) watch(settings.signal, this);
    // A listener pushed and then aborted, before there was anyone to hear the signal.
    else if (settings.signal) this.abort(settings.signal.reason);
    emitter.emit('busy');
  }

  /** Each check reads the state anew, since the listeners of the one before may have changed it. */
  announce(): void {
    const { stats, emitter, turnstile } = this.#owner;
    if (stats.size > 0) this.becomeBusy();
    if (this.#wasThrottled !== turnstile.isThrottled) {
      this.#wasThrottled = !this.#wasThrottled;
      emitter.emit(this.#wasThrottled ? 'throttled' : 'unthrottled');
    }
    if (this.#wasFull !== this.isFull) {
      this.#wasFull = !this.#wasFull;
      if (this.#wasFull) emitter.emit('full');
    }
    if (this.#hasWaiting !== stats.size > 0) {
      this.#hasWaiting = !this.#hasWaiting;
      keepAlive(this.#hasWaiting);
      if (!this.#hasWaiting) emitter.emit('empty');
    }
    this.room?.offer();
    if (stats.size > 0) return;
    if (this.#pending.empty) this.#resolve('empty');
    if (stats.running > 0) return;
    if (this.#pending.drain) this.#resolve('drain');
    if (this.isBusy) this.#becomeIdle();
  }

  #becomeIdle(): void {
    const { settings, emitter } = this.#owner;
    this.isBusy = false;
    if (settings.signal) unwatch(settings.signal, this);
    emitter.emit('drain');
  }

  #resolve(name: 'empty' | 'drain'): void {
    this.#pending[name]?.resolve();
    this.#pending[name] = undefined;
  }
}

interface Deferred {
  promise: Promise<void>;
  resolve(): void;
}

function defer(): Deferred {
  const deferred = {} as Deferred;
  deferred.promise = new Promise((resolve) => {
    deferred.resolve = resolve;
  });
  return deferred;
}
