import { Heap, HeapItem } from '../collections/heap.js';
import { now, TIME_NOISE } from './clock.js';
import { HEARTBEAT, IS_REQUEST_BOUND } from './request-bound.js';

/** `setTimeout` turns anything past 2^31 - 1 into 1 ms. Timers that cannot be cleared are kept short. */
const LONGEST_TIMER = IS_REQUEST_BOUND ? HEARTBEAT : 2 ** 31 - 1;

/** Something to do at a time. */
export class Alarm extends HeapItem {
  readonly ring: (now: number) => void;

  constructor(ring: (now: number) => void) {
    super();
    this.ring = ring;
  }
}

/** All of a queue's alarms, behind one timer. */
export class Agenda {
  readonly #alarms = new Heap<Alarm>();
  /** Forgets the timer, as if it had fired. */
  readonly onTimer: () => void;
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** The alarm time that the timer is set for; `Infinity` without a timer. */
  #timerFor = Infinity;
  /** Tells the present timer from one that was replaced but could not be cleared. */
  #generation = 0;

  /** `onTimer` is to call `ringDue` and then `arm`. */
  constructor(onTimer: () => void) {
    this.onTimer = () => {
      this.#timer = undefined;
      this.#timerFor = Infinity;
      onTimer();
    };
  }

  get isEmpty(): boolean {
    return this.#alarms.items.length === 0;
  }

  /** Sets or moves an alarm. One set for `Infinity` never rings. */
  set(alarm: Alarm, at: number): Alarm {
    if (at === Infinity) this.#alarms.remove(alarm);
    else this.#alarms.set(alarm, at);
    return alarm;
  }

  cancel(alarm: Alarm | undefined): void {
    if (alarm) this.#alarms.remove(alarm);
  }

  isDue(at: number): boolean {
    const first = this.#alarms.first;
    return first !== undefined && first.sortKey <= at + TIME_NOISE;
  }

  /** Goes by the clock, not by the timer, which can fire early or late. */
  ringDue(at: number): void {
    while (this.isDue(at)) {
      const alarm = this.#alarms.first as Alarm;
      this.#alarms.remove(alarm);
      alarm.ring(at);
    }
  }

  /**
   * Makes sure of a timer for the first alarm, and of none if there is no alarm. A timer that is set too soon stays:
   * one needless wake costs less than a new timer for every task with a timeout.
   */
  arm(): void {
    const at = this.#alarms.first?.sortKey ?? Infinity;
    if (at === Infinity ? this.#timer === undefined : at >= this.#timerFor) return;
    if (this.#timer !== undefined && !IS_REQUEST_BOUND) clearTimeout(this.#timer);
    this.#timerFor = at;
    this.#timer = undefined;
    const generation = ++this.#generation;
    if (at === Infinity) return;
    const delay = Math.min(Math.max(1, Math.ceil(at - now() - TIME_NOISE)), LONGEST_TIMER);
    this.#timer = setTimeout(() => generation === this.#generation && this.onTimer(), delay);
  }
}
