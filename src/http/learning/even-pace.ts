import type { Reading } from '../reading/reading.js';
import { WindowLength } from './window-length.js';

/** The ms that are added to the window, since requests arrive unevenly, and their bounds as shares of it. */
const MARGIN = { ms: 250, least: 0.05, most: 0.25 };
/**
 * If the server names no reset, nothing tells when a reading is out of date. The pace then goes on for as long as this
 * share of the quota is left.
 */
const ROOM = 0.25;
/** Calls are slow from this share of the window on. Faster ones lose little by waiting for a reading. */
const SLOW = 0.25;

/**
 * For a server that reports a quota, but whose calls are so slow that its readings come too late to go by. With 10
 * calls a second and answers that take 5 s, calls go every 125 ms, without waiting for a reading.
 */
export class EvenPace {
  readonly length = new WindowLength();
  /** When the requests so far would all have gone at this pace. */
  dueAt = -Infinity;
  #limit = Infinity;
  #slowestAnswer = 0;
  /** When the request of the newest reading left, and from when on that reading is too old to hold a request back. */
  #readSentAt = -Infinity;
  #staleAt = Infinity;
  /** The sum of all accepted requests. Once that exceeds the limit, the quota is known to refill. */
  #taken = 0;
  /** Requests have kept to this pace since then. The refusal of a later one shows that the pace is too fast. */
  #keptSince = Infinity;

  /** When the next request may go, whatever is believed to remain. It is `Infinity` while answers come in time. */
  get nextAt(): number {
    return this.#applies ? Math.max(this.dueAt, this.#staleAt) : Infinity;
  }

  sent(amount: number, now: number): void {
    if (amount === 0) return;
    const { ms } = this.length;
    const length = ms + Math.max(MARGIN.least * ms, Math.min(MARGIN.ms, MARGIN.most * ms));
    if (now < this.dueAt - 1) this.#keptSince = now + 1;
    this.dueAt = Math.min(Math.max(this.dueAt, now) + (length * amount) / this.#limit, now + length);
  }

  /** `guess` stands for a reset that the quota does not name. */
  accepted(reading: Reading, amount: number, sentAt: number, guess: number, now: number): void {
    const before = this.length.ms;
    this.length.accepted(reading, amount, now - sentAt, guess);
    // The next request is still due by the old length.
    if (this.length.ms > before || this.#keptSince === Infinity) this.#keptSince = Math.max(now, this.dueAt + 1);
    this.#slowestAnswer = Math.max(this.#slowestAnswer, now - sentAt);
    this.#taken += amount;
    this.#read(reading, sentAt, now);
  }

  refused(reading: Reading, amount: number, sentAt: number, now: number): void {
    const isEmpty = (reading.remaining ?? 0) < amount;
    if (isEmpty && this.#applies && sentAt >= this.#keptSince) this.length.stretch();
    this.#keptSince = now;
    this.#read(reading, sentAt, now);
  }

  get #applies(): boolean {
    // Where no request has a cost in the quota's unit, there is no pace to keep.
    const isCounted = this.#limit < Infinity && this.dueAt > -Infinity;
    return isCounted && this.#slowestAnswer > SLOW * this.length.ms;
  }

  #read({ limit = Infinity, remaining = 0, resetMs }: Reading, sentAt: number, now: number): void {
    this.#limit = limit;
    if (sentAt < this.#readSentAt) return;
    this.#readSentAt = sentAt;
    if (resetMs === undefined) this.#staleAt = this.#taken > limit && remaining >= ROOM * limit ? now : Infinity;
    else this.#staleAt = sentAt + (resetMs || this.length.ms);
  }
}
