import { Heap } from '../collections/heap.js';
import { now, until } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';
import type { Key, Scope, Wait } from './scope.js';

/** Remembers what the queue and its blocked keys wait for, and wakes the queue when the first of them may go on. */
export class Waiting {
  /** By when to ask again. */
  readonly blocked = new Heap<Key>();
  /** Until then, tasks wait out of line for a limit. */
  asideUntil = 0;
  readonly #queue: Scope;
  readonly #timer: Timer;
  readonly #onBlock: (key: Key, isBlocked: boolean) => void;
  readonly #queueAlarm = new Alarm();
  readonly #keyAlarm = new Alarm((at) => {
    while (this.blocked.first && until(this.blocked.first.sortKey, at) === 0) this.unblock(this.blocked.first);
    this.#setKeyAlarm();
  });
  #throttledKeys = 0;
  /**
   * A limit that has refused still throttles until then, though for the moment a cap is what stops the tasks. Without
   * this, a backlog under both would be announced anew in each window.
   */
  #bindsUntil = 0;

  constructor(queue: Scope, timer: Timer, onBlock: (key: Key, isBlocked: boolean) => void) {
    this.#queue = queue;
    this.#timer = timer;
    this.#onBlock = onBlock;
    timer.afterSwap = new Alarm(() => {
      this.#bindsUntil = this.asideUntil = 0;
      while (this.blocked.first) this.unblock(this.blocked.first);
    });
  }

  get isThrottled(): boolean {
    return this.#queue.wait?.throttles || this.#throttledKeys > 0 || this.#bindsUntil + this.asideUntil > 0;
  }

  /** Nothing starts for `askIn` ms, or until a release. */
  stop(wait: Wait, askIn: number, at: number): void {
    this.#timer.set(this.#queueAlarm, this.#note(this.#queue, wait, askIn, at));
  }

  /** The same for one key, which then holds up no other. */
  block(key: Key, wait: Wait, askIn: number, at: number): void {
    this.#throttledKeys += Number(wait.throttles);
    this.blocked.set(key, this.#note(key, wait, askIn, at));
    this.#setKeyAlarm();
    this.#onBlock(key, true);
  }

  /** Something changed for the key: its first task is asked again in its turn. */
  unblock(key: Key): void {
    if (!key.wait) return;
    this.#throttledKeys -= Number(key.wait.throttles);
    key.wait = undefined;
    this.blocked.remove(key);
    this.#setKeyAlarm();
    this.#onBlock(key, false);
  }

  /** What bound before says nothing about the time from now. */
  forgetBinding(): void {
    this.#bindsUntil = 0;
    this.#timer.cancel(this.#queueAlarm);
  }

  /** Forgets the queue's last refusal: it is renewed in this round if it still holds. */
  beginRound(): void {
    this.#queue.wait = undefined;
    this.#timer.cancel(this.#queueAlarm);
  }

  endRound(): void {
    if (this.#bindsUntil + this.asideUntil === 0) return;
    const { ready, stats, wait } = this.#queue;
    const at = now();
    if (stats.size === 0 || at >= this.asideUntil) this.asideUntil = 0;
    if (ready === 0 || until(this.#bindsUntil, at) === 0) this.#bindsUntil = 0;
    else if (!wait) this.#timer.set(this.#queueAlarm, this.#bindsUntil);
  }

  #note(scope: Scope, wait: Wait, askIn: number, at: number): number {
    scope.wait = { ...wait, endsAt: at + wait.ms };
    if (wait.throttles && wait.by !== 'hold' && wait.ms < Infinity) {
      this.#bindsUntil = Math.max(this.#bindsUntil, at + wait.ms + (wait.budget?.builtIn?.rule.interval ?? wait.ms));
    }
    return at + Math.min(askIn, wait.askIn ?? Infinity);
  }

  #setKeyAlarm(): void {
    this.#timer.set(this.#keyAlarm, this.blocked.first?.sortKey ?? Infinity);
  }
}
