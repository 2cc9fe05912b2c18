import { Heap } from '../collections/heap.js';
import type { Blocker } from '../task/events.js';
import { now, until } from '../time/clock.js';
import { Alarm, type Timer } from '../time/timer.js';
import type { Wait } from './answer.js';
import type { Key, Scope } from './scope.js';

/** Remembers what the queue and its blocked keys wait for, and wakes the queue when the first of them may go on. */
export class Waiting {
  /** By when to ask again. */
  readonly blocked = new Heap<Key>();
  /** False from a refusal until a round ends with nothing left of it. Kept, because every task asks. */
  isQuiet = true;
  /** A throttled key has a new task, and cannot be asked again until a slot is free. Till then it counts as throttled. */
  isUnasked = false;
  /** Until then, tasks wait out of line for a limit. */
  asideUntil = 0;
  asideFor: Blocker = { reason: 'limit' };
  /** The key whose task last stepped out of line. */
  asideKey: Key | undefined = undefined;
  readonly #queue: Scope;
  readonly #timer: Timer;
  readonly #onBlock: (key: Key, isBlocked: boolean) => void;
  readonly #queueAlarm = new Alarm();
  readonly #keyAlarm = new Alarm((at) => {
    while (this.blocked.first && until(this.blocked.first.sortKey, at) === 0) this.askAgain(this.blocked.first);
    this.#setKeyAlarm();
  });
  #throttledKeys = 0;
  /**
   * A limit that has refused still throttles until then, though for the moment a cap is what stops the tasks. Without
   * this, a backlog under both would be announced anew in each window.
   */
  #bindsUntil = 0;
  readonly #bindingAlarm = new Alarm(() => this.forgetBinding());

  constructor(queue: Scope, timer: Timer, onBlock: (key: Key, isBlocked: boolean) => void) {
    this.#queue = queue;
    this.#timer = timer;
    this.#onBlock = onBlock;
    timer.afterSwap = new Alarm(() => {
      this.asideUntil = 0;
      this.forgetBinding();
      while (this.blocked.first) this.askAgain(this.blocked.first);
    });
  }

  get isThrottled(): boolean {
    const isBlocked = this.#queue.wait?.throttles || this.#throttledKeys > 0 || this.isUnasked;
    return isBlocked || this.#bindsUntil + this.asideUntil > 0;
  }

  /** Nothing starts for `askIn` ms, or until a release. */
  stop(wait: Wait, askIn: number, at: number): void {
    this.#timer.set(this.#queueAlarm, this.#note(this.#queue, wait, askIn, at));
  }

  /** No task of the key starts for `askIn` ms, or until a release. The key holds up no other. */
  block(key: Key, wait: Wait, askIn: number, at: number): void {
    this.#throttledKeys += Number(wait.throttles);
    this.blocked.set(key, this.#note(key, wait, askIn, at));
    this.#setKeyAlarm();
    this.#onBlock(key, true);
  }

  /** A task waits out of line until `time`. */
  setAside(key: Key, time: number, blocker: Blocker): void {
    this.asideKey = key;
    this.isQuiet = false;
    if (time >= this.asideUntil) [this.asideUntil, this.asideFor] = [time, blocker];
  }

  /** Something changed for the key: its first task is asked again in its turn. */
  askAgain(key: Key): void {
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
    this.isUnasked = false;
    this.#timer.cancel(this.#bindingAlarm);
  }

  /** Forgets the queue's last refusal: it is renewed in this round if it still holds. */
  beginRound(): void {
    this.#queue.wait = undefined;
    this.#timer.cancel(this.#queueAlarm);
  }

  /** `isInLine` if the queue or a key still has a place in line for a budget. */
  endRound(isInLine: boolean): void {
    const { ready, stats, wait } = this.#queue;
    if (this.asideUntil > 0 && (stats.size === 0 || now() >= this.asideUntil)) this.asideUntil = 0;
    if (ready === 0) this.forgetBinding();
    this.isQuiet = !isInLine && !wait && !this.blocked.first && !this.isThrottled;
  }

  #note(scope: Scope, wait: Wait, askIn: number, at: number): number {
    this.isQuiet = false;
    scope.wait = { ...wait, endsAt: at + wait.ms };
    if (wait.throttles && wait.by !== 'hold' && wait.by !== 'outage' && wait.ms < Infinity) {
      this.#bindsUntil = Math.max(this.#bindsUntil, at + wait.ms + (wait.budget?.builtIn?.rule.interval ?? wait.ms));
      this.#timer.set(this.#bindingAlarm, this.#bindsUntil);
    }
    return at + Math.min(askIn, wait.askIn ?? Infinity);
  }

  #setKeyAlarm(): void {
    this.#timer.set(this.#keyAlarm, this.blocked.first?.sortKey ?? Infinity);
  }
}
