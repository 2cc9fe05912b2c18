import type { BuiltInPolicy } from '../../policies/built-in.js';
import { slack } from '../../policies/cost.js';
import type { Policy } from '../../policies/policy.js';
import { makePolicy } from '../factories.js';
import type { LimitEntry, Report } from '../protocol.js';
import type { HeldRow, Tables } from './tables.js';

/** At the size of an epoch in ms, a double resolves about a quarter of a microsecond. */
export const NOISE = 0.001;

interface Saved {
  /** As the last writer had it. */
  rule: LimitEntry['rule'];
  history: unknown[];
  /** The sum and the count of its held grants, and the last of their deadlines. */
  held: number;
  heldCount: number;
  heldUntil: number;
  freedAt: number;
  /** When its balance was last set. Earlier charges are no longer corrected. */
  setAt?: number;
}

type RatePolicy = BuiltInPolicy & Required<Pick<Policy, 'adjust'>>;

function make(
  kind: LimitEntry['kind'],
  { limit, interval, burst, initial, align, calendar }: LimitEntry['rule'],
): RatePolicy {
  const more = kind === 'tokenBucket' ? { burst, initial: Math.min(initial, burst) } : { align, calendar };
  return makePolicy(kind, { limit, interval, ...more }) as RatePolicy;
}

/** One limit for the time of a transaction: its policy, loaded from its row, and the grants that are held on it. */
export class StoredLimit {
  readonly id: string;
  /** What this transaction has granted. */
  granted = 0;
  readonly #key: string;
  readonly #tables: Tables;
  readonly #saved: Saved;
  /** Undefined for `concurrency`, whose leases are all that there is to it. */
  readonly #policy: RatePolicy | undefined;
  /** How far the policy's time is behind the database's: a window on the clock goes by the wall clock itself. */
  readonly #behind: number;

  constructor(tables: Tables, key: string, { id, kind, rule, set }: LimitEntry) {
    const saved = tables.read<Saved>(key);
    const { now, ahead } = tables.clock;
    this.id = id;
    this.#key = key;
    this.#tables = tables;
    this.#saved = { history: [], held: 0, heldCount: 0, heldUntil: 0, freedAt: 0, ...saved, rule };
    this.#behind = rule.align ? ahead : 0;
    this.#policy = kind === 'concurrency' ? undefined : make(kind, saved?.rule ?? rule);
    this.#policy?.prepareForStore?.(now);
    if (saved && this.#policy) this.#policy.history = saved.history;
    this.#policy?.resumeAt?.(now - this.#behind);
    if (saved?.heldCount) this.#dateAllDue(now);
    const isChanged = saved && JSON.stringify(saved.rule) !== JSON.stringify(rule);
    if (isChanged) this.#policy?.adopt(make(kind, rule).rule, now - this.#behind);
    if (set !== undefined) this.#setBalance(set);
  }

  get isSlot(): boolean {
    return !this.#policy;
  }

  get capacity(): number {
    return this.#policy?.capacity ?? this.#saved.rule.limit;
  }

  /** The ms until `amount` fits beside what is held and `reserved`, and whether that is only the soonest that it might. */
  waitFor(amount: number, reserved: number): [wait: number, isEstimate: boolean] {
    const policy = this.#policy;
    const pending = this.#saved.held + reserved;
    if (!policy) return [0, amount + pending > this.capacity + slack(this.capacity)];
    const now = this.#tables.clock.now - this.#behind;
    const wait = pending === 0 || this.capacity < Infinity ? policy.waitFor(amount + pending, now) : Infinity;
    if (wait <= NOISE) return [0, false];
    if (wait < Infinity && !(policy.fades && pending > 0)) return [wait, false];
    const dated = policy.clone();
    dated.charge(pending, now);
    return [Math.min(dated.waitFor(amount, now), 1e13), true];
  }

  /** What it has left, and the ms until all of it is back. */
  balance(): [string, string] {
    const now = this.#tables.clock.now - this.#behind;
    const { held } = this.#saved;
    return [`${(this.#policy?.available(now) ?? this.capacity) - held}`, `${this.#policy?.resetIn(held, now) ?? 0}`];
  }

  hold(row: HeldRow, before?: HeldRow): void {
    const saved = this.#saved;
    this.#tables.hold(this.#key, row);
    saved.held += row.amount - (before?.amount ?? 0);
    saved.heldCount += before ? 0 : 1;
    saved.heldUntil = Math.max(saved.heldUntil, row.deadline);
  }

  /** All of a client's running tasks are one lease, so that a start writes as little under a large cap as under a small. */
  lease(client: string, amount: number, ms: number): void {
    const { now } = this.#tables.clock;
    const row = this.#tables.held(this.#key, client);
    if (amount < (row?.amount ?? 0)) this.#saved.freedAt = now;
    if (amount > 0) this.hold({ id: client, amount, deadline: now + ms }, row);
    else if (row) this.#date(row, 0, now);
  }

  /** Takes in the present state of one grant. Gives its date, or '' if that has not changed. */
  report([id, , amount, confirmed, holdFor, isLeased, chargedAt]: Report): string {
    const { now } = this.#tables.clock;
    const row = this.#tables.held(this.#key, id);
    if (amount < confirmed || (row && holdFor === 0)) this.#saved.freedAt = now;
    if (!this.#policy) {
      // The grant's slot is free, or is now a part of its client's lease.
      if (row) this.#date(row, 0, now);
      return '';
    }
    if (row && holdFor === 0) {
      this.#date(row, amount, now);
      return `${now}`;
    }
    if (row) {
      const deadline = Math.min(now + holdFor, isLeased ? Infinity : row.deadline);
      this.hold({ id, amount, deadline }, row);
      return `${deadline}`;
    }
    if (amount === confirmed) return '';
    if (confirmed > 0 && Number(chargedAt) <= (this.#saved.setAt ?? -1)) return '';
    if (confirmed === 0) this.#policy.charge(amount, now - this.#behind);
    else this.#policy.adjust(amount - confirmed, Number(chargedAt) - this.#behind, now - this.#behind);
    return confirmed === 0 ? `${now}` : '';
  }

  save(): void {
    const saved = this.#saved;
    const { interval, limit } = saved.rule;
    let keepUntil = Math.max(
      (this.#policy?.spentUntil() ?? 0) + this.#behind,
      (saved.setAt ?? -Infinity) + 2 * interval,
    );
    if (saved.heldCount > 0) keepUntil = Math.max(keepUntil, saved.heldUntil) + interval * (2 + saved.held / limit);
    saved.history = this.#policy?.history ?? [];
    this.#tables.write(this.#key, saved, keepUntil, saved.freedAt);
  }

  #dateAllDue(time: number): void {
    const { now } = this.#tables.clock;
    for (const row of this.#tables.due(this.#key, time)) this.#date(row, row.amount, Math.min(row.deadline, now));
  }

  #setBalance(set: 'reset' | number): void {
    const { now } = this.#tables.clock;
    this.#dateAllDue(Number.MAX_VALUE);
    this.#saved.setAt = this.#saved.freedAt = now;
    if (set === 'reset') this.#policy?.forget(now - this.#behind);
    else this.#policy?.setAvailable(set, now - this.#behind);
  }

  #date(row: HeldRow, amount: number, at: number): void {
    const saved = this.#saved;
    this.#tables.unhold(this.#key, row.id);
    saved.held = --saved.heldCount === 0 ? 0 : saved.held - row.amount;
    if (amount > 0) this.#policy?.charge(amount, at - this.#behind);
  }
}
