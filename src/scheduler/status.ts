import { abortReason, keepAlive } from '../platform.js';
import { unwatch, watch } from '../signals.js';
import type { QueueStats } from '../task/counts.js';
import type { Blocker } from '../task/events.js';
import type { Emitter } from './emitter.js';
import { Room } from './room.js';

/** What the status needs to know of its queue. */
export interface Watched {
  readonly stats: QueueStats;
  readonly signal: AbortSignal | undefined;
  isThrottled(): boolean;
  blocker(): Blocker;
  isFull(): boolean;
  /** How many more tasks may be pushed. */
  places(): number;
  /** Somebody has begun to wait for a `when…` promise. */
  awaited(): void;
  /** The signal aborted. */
  abort(reason: unknown): void;
}

/** The state of the queue as a whole: announces each transition once, and keeps the `when…` promises. */
export class Status {
  /** The next four fields hold the states as they were last announced. */
  isBusy = false;
  #hasWaiting = false;
  #wasFull = false;
  #wasThrottled = false;
  /** Made by the first `whenRoom`. */
  room: Room | undefined = undefined;
  readonly #queue: Watched;
  readonly #emitter: Emitter;
  /** What resolves the `when…` promises, by the counts that must be 0. */
  #pending: Map<Moment, [Promise<void>, () => void]> | undefined;

  constructor(queue: Watched, emitter: Emitter) {
    this.#queue = queue;
    this.#emitter = emitter;
  }

  get isAwaited(): boolean {
    return this.#pending !== undefined;
  }

  async when(moment: Moment): Promise<void> {
    if (moment(this.#queue.stats)) return;
    this.#pending ??= new Map();
    if (!this.#pending.has(moment)) {
      let resolve = (): void => {};
      const promise = new Promise<void>((given) => {
        resolve = given;
      });
      this.#pending.set(moment, [promise, resolve]);
      this.#queue.awaited();
    }
    // A task's rejection takes a few more turns than its result, and its handlers should still have run by then.
    await this.#pending.get(moment)?.[0].then().then();
  }

  whenRoom(): Promise<void> {
    this.room ??= new Room(this.#queue.places, () => this.isBusy);
    return this.room.wait();
  }

  becomeBusy(): void {
    if (this.isBusy) return;
    const { signal, abort } = this.#queue;
    this.isBusy = true;
    // A listener may have pushed and then aborted, before there was anyone to hear the signal.
    if (signal?.aborted) abort(abortReason(signal));
    else if (signal) watch(signal, this, (_, reason) => abort(reason));
    if (this.#emitter.heard.busy) this.#emitter.emit('busy');
  }

  /** Each check reads the state anew, since the listeners of the one before may have changed it. */
  announce(): void {
    const queue = this.#queue;
    const { stats } = queue;
    const emitter = this.#emitter;
    if (stats.size > 0) this.becomeBusy();
    if (this.#wasThrottled !== queue.isThrottled()) {
      this.#wasThrottled = !this.#wasThrottled;
      if (!this.#wasThrottled) emitter.emit('unthrottled');
      else if (emitter.heard.throttled) emitter.emit('throttled', { blockedBy: queue.blocker() });
    }
    if (this.#wasFull !== queue.isFull()) {
      this.#wasFull = !this.#wasFull;
      if (this.#wasFull) emitter.emit('full');
    }
    if (this.#hasWaiting !== stats.size > 0) {
      this.#hasWaiting = !this.#hasWaiting;
      keepAlive(this.#hasWaiting);
      if (!this.#hasWaiting) emitter.emit('empty');
    }
    this.room?.offer();
    if (this.#pending !== undefined) this.#resolveDue(this.#pending);
    if (!isDrained(stats) || !this.isBusy) return;
    this.isBusy = false;
    if (queue.signal) unwatch(queue.signal, this);
    if (emitter.heard.drain) emitter.emit('drain');
  }

  #resolveDue(pending: Map<Moment, [unknown, () => void]>): void {
    for (const [moment, [, resolve]] of pending) if (moment(this.#queue.stats) && pending.delete(moment)) resolve();
    if (pending.size === 0) this.#pending = undefined;
  }
}

/** A state to wait for. */
export type Moment = (stats: QueueStats) => boolean;

export const isEmpty: Moment = ({ size }) => size === 0;
export const isDrained: Moment = ({ size, running }) => size + running === 0;
export const noneRuns: Moment = ({ running }) => running === 0;
