import { GRACE, LONGEST_SILENCE, type Refused, type Request, type ScopeEntry } from '../protocol.js';
import { NOISE, type StoredLimit } from './stored-limit.js';
import type { Tables } from './tables.js';

/** A process that was refused, with when it will be back and what it needs of each limit. */
interface Waiter {
  client: string;
  due: number;
  amounts: Record<string, number>;
  /** The waiter must leave a reserve, so it stands in the way only of others that must too. */
  leavesReserve?: true | undefined;
  /**
   * The waiter's round trips are slow, so it stands in the way only of quick ones. A slow crowd would all wait for each
   * other.
   */
  lags?: true | undefined;
}

type Shortage = Pick<Refused, 'wait' | 'why'>;

/**
 * The queue or one key, for the time of a transaction: its hold, and its line of refused processes, oldest first.
 * Whoever asks leaves room for those ahead, and gives way to those whose time has come, so that none starves.
 */
export class StoredScope {
  readonly limits: StoredLimit[];
  /** The least and the longest wait before it is asked about again. */
  readonly poll: number;
  readonly silence: number;
  isRefused = false;
  mine: Waiter | undefined;
  readonly #tables: Tables;
  readonly #key: string;
  readonly #lag: number;
  readonly #wasStored: boolean;
  readonly #holdUntil: number;
  readonly #others: Waiter[];
  /** How many of the others come before us. */
  #ahead: number;

  constructor(tables: Tables, key: string, entry: ScopeEntry, limits: StoredLimit[], { client, lag }: Request) {
    const { now } = tables.clock;
    const saved = tables.read<{ holdUntil: number; line: Waiter[] }>(key);
    const line = (saved?.line ?? []).filter((waiter) =>
      waiter.client === client ? !entry.leave : waiter.due + GRACE > now,
    );
    this.limits = entry.limits.map((index) => limits[index - 1]);
    this.mine = line.find((waiter) => waiter.client === client);
    this.#tables = tables;
    this.#key = key;
    this.#lag = lag;
    this.poll = entry.poll ?? 0;
    this.silence = entry.silence ?? 0;
    // A process that has died must not keep its place for as long as it meant to wait.
    for (const waiter of line) waiter.due = Math.min(waiter.due, Math.ceil(now + LONGEST_SILENCE));
    // The row tells those who ask what has gained room.
    if (entry.lift) tables.write(`${key}:`, {}, now + LONGEST_SILENCE, now);
    this.#wasStored = saved !== undefined;
    this.#holdUntil = Math.max(entry.lift ? 0 : (saved?.holdUntil ?? 0), entry.hold ? now + entry.hold : 0);
    this.#others = line.filter((waiter) => waiter !== this.mine);
    this.#ahead = this.mine ? line.indexOf(this.mine) : line.length;
  }

  get heldFor(): number {
    return Math.max(0, this.#holdUntil - this.#tables.clock.now);
  }

  /** Nothing if the amounts fit. */
  check(amounts: number[], leavesReserve: boolean): Shortage | undefined {
    const held = this.#holdUntil - this.#tables.clock.now;
    if (held > NOISE) return { wait: held, why: 'hold' };
    let longest: Shortage | undefined;
    for (const [index, limit] of this.limits.entries()) {
      const refusal = amounts[index] > 0 ? this.#checkLimit(limit, amounts[index], leavesReserve) : undefined;
      if (refusal && refusal.wait > (longest?.wait ?? 0)) longest = refusal;
    }
    return longest;
  }

  standInLine(client: string, amounts: number[], wait: number, leavesReserve: boolean): void {
    const needs = Object.fromEntries(this.limits.map(({ id }, index) => [id, amounts[index]]));
    this.isRefused = true;
    this.mine = {
      client,
      due: Math.ceil(this.#tables.clock.now + wait + this.#lag),
      amounts: needs,
      leavesReserve: leavesReserve || undefined,
      lags: this.#lag > 0 || undefined,
    };
  }

  grant(id: string, amounts: number[], holdFor: (limit: StoredLimit) => number): void {
    for (const [index, limit] of this.limits.entries()) {
      if (amounts[index] === 0) continue;
      limit.hold({ id, amount: amounts[index], deadline: this.#tables.clock.now + holdFor(limit) });
      limit.granted += amounts[index];
    }
    this.#ahead = this.#others.length;
  }

  save(): void {
    const line = this.mine ? this.#others.toSpliced(this.#ahead, 0, this.mine) : this.#others;
    const keepUntil = Math.max(this.#holdUntil, ...line.map(({ due }) => due + GRACE));
    if (keepUntil > this.#tables.clock.now)
      this.#tables.write(this.#key, { holdUntil: this.#holdUntil, line }, keepUntil);
    else if (this.#wasStored) this.#tables.remove(this.#key);
  }

  #checkLimit(limit: StoredLimit, amount: number, leavesReserve: boolean): Shortage {
    const { now } = this.#tables.clock;
    const rivals = this.#others
      .slice(0, this.#ahead)
      .filter((other) => other.amounts[limit.id] > 0 && (leavesReserve || !other.leavesReserve))
      .filter((other) => !(other.lags && this.#lag > 0));
    let [wait, isEstimate] = limit.waitFor(amount, 0);
    if (rivals.length > 0) {
      const firstDue = Math.min(...rivals.map(({ due }) => due));
      const reserved = rivals.reduce((sum, { amounts }) => sum + amounts[limit.id], 0);
      const [behind, isBehindEstimate] = limit.waitFor(amount, reserved);
      const hasTurn = limit.granted > 0 && limit.granted < limit.capacity / (this.#others.length + 1);
      if (behind > 0 || isBehindEstimate || (firstDue <= now + 1 && !hasTurn)) {
        // The waiters ahead may leave, so this one does not sleep past their time.
        const latest = Math.min(behind, firstDue - now);
        isEstimate ||= wait === 0 && (latest <= 1 || isBehindEstimate);
        wait = Math.max(wait, latest);
      }
    }
    if (isEstimate) wait = Math.max(wait, limit.granted > 0 ? 1 : this.poll);
    return { wait, why: limit.isSlot ? 'slot' : isEstimate ? 'estimate' : 'limit' };
  }
}
