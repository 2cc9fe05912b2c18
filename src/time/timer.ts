import { Heap, HeapItem } from '../collections/heap.js';
import { IS_REQUEST_BOUND } from '../platform.js';
import { now, TIME_NOISE } from './clock.js';

/** How often, in ms, waiting tasks are looked after where timers die with their request. */
export const HEARTBEAT = 100;

/** `setTimeout` turns anything past 2^31 - 1 into 1 ms. Timers that cannot be cleared are kept short. */
const LONGEST_TIMER = IS_REQUEST_BOUND ? HEARTBEAT : 2 ** 31 - 1;

/** Something to do at a time. Without `ring`, it only wakes the queue. */
export class Alarm extends HeapItem {
  readonly ring: ((now: number) => void) | undefined;

  constructor(ring?: (now: number) => void) {
    super();
    this.ring = ring;
  }
}

interface Timeout {
  readonly id: ReturnType<typeof setTimeout>;
  /** The time for which, and at which, it was set. */
  readonly at: number;
  readonly setAt: number;
  /** Tells a timeout of a fake clock that has since been installed or removed. */
  readonly start: unknown;
  readonly clear: typeof clearTimeout;
}

/** All of a queue's alarms, behind one `setTimeout`. */
export class Timer {
  readonly #alarms = new Heap<Alarm>();
  readonly #onTime: () => void;
  readonly #isNeeded: () => boolean;
  #timeout: Timeout | undefined;
  /** Rings after the clock was swapped for an earlier one, as when fake timers end. */
  afterSwap: Alarm | undefined = undefined;

  /** `onTime` is to call `ringDue` and then `arm`. While `isNeeded` gives false, the process may end before an alarm. */
  constructor(onTime: () => void, isNeeded = (): boolean => true) {
    this.#onTime = onTime;
    this.#isNeeded = isNeeded;
  }

  get isEmpty(): boolean {
    return this.#alarms.items.length === 0;
  }

  /** Sets or moves an alarm. One set for `Infinity` never rings. */
  set(alarm: Alarm, at: number): Alarm {
    this.#followSwap();
    if (at === Infinity) this.#alarms.remove(alarm);
    else this.#alarms.set(alarm, at);
    return alarm;
  }

  cancel(alarm: Alarm | undefined): void {
    if (alarm !== undefined) this.#alarms.remove(alarm);
  }

  /** Whether `ringDue` has anything to do: an alarm is due, or the clock has been swapped. */
  isBehind(at: number): boolean {
    return !this.isEmpty && (this.#isDue(at) || this.#isSwapped);
  }

  /** Goes by the clock, not by the timeout, which can fire early or late. */
  ringDue(at: number): void {
    this.#followSwap();
    while (!this.isEmpty && this.#isDue(at)) {
      const alarm = this.#alarms.items[0];
      this.#alarms.remove(alarm);
      alarm.ring?.(at);
    }
  }

  /** Acts as if the timeout had fired. */
  fire(): void {
    this.#timeout = undefined;
    this.#onTime();
  }

  /**
   * Makes sure of a timeout for the first alarm, and of none if there is no alarm. One that is set too soon stays: a
   * needless wake costs less than a new timeout for every task.
   */
  arm(): void {
    if (this.#timeout === undefined && this.isEmpty) return;
    this.#rearm();
    const id = this.#timeout?.id as { ref?(): void; unref?(): void } | undefined;
    if (this.#isNeeded()) id?.ref?.();
    else id?.unref?.();
  }

  #isDue(at: number): boolean {
    return this.#alarms.items[0].sortKey <= at + TIME_NOISE;
  }

  get #isSwapped(): boolean {
    return this.#timeout !== undefined && this.#timeout.start !== setTimeout;
  }

  #rearm(): void {
    this.#followSwap();
    const at = this.#alarms.first?.sortKey;
    if (at !== undefined && this.#timeout && at >= this.#timeout.at) return;
    this.#disarm();
    if (at === undefined) return;
    const setAt = now();
    const delay = Math.min(Math.max(1, Math.ceil(at - setAt - TIME_NOISE)), LONGEST_TIMER);
    const id = setTimeout(() => timeout === this.#timeout && this.fire(), delay);
    const timeout: Timeout = { id, at, setAt, start: setTimeout, clear: clearTimeout };
    this.#timeout = timeout;
  }

  #disarm(): void {
    if (!IS_REQUEST_BOUND) this.#timeout?.clear.call(globalThis, this.#timeout.id);
    this.#timeout = undefined;
  }

  /** Moves the alarms that were set on another clock to this one, so that none waits for longer than it was meant to. */
  #followSwap(): void {
    if (!this.#isSwapped) return;
    const back = (this.#timeout as Timeout).setAt - now();
    this.#disarm();
    if (back <= 0) return;
    for (const alarm of this.#alarms.items) alarm.sortKey -= back;
    if (this.afterSwap) this.#alarms.set(this.afterSwap, -Infinity);
  }
}
