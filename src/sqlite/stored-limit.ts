import type { BuiltInPolicy } from '../policies/built-in.js';
import { slack } from '../policies/cost.js';
import type { Policy } from '../policies/policy.js';
import { factories } from '../shared/factories.js';
import type { LimitEntry, Report } from '../shared/protocol.js';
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
}

type RatePolicy = BuiltInPolicy & Required<Pick<Policy, 'adjust' | 'capacity'>>;

function make(kind: LimitEntry['kind'], { limit, interval, burst, initial, align }: LimitEntry['rule']): RatePolicy {
  const more = kind === 'tokenBucket' ? { burst, initial: Math.min(initial, burst) } : { align };
  return factories[kind]({ limit, interval, ...more }) as unknown as RatePolicy;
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

  constructor(tables: Tables, key: string, { id, kind, rule }: LimitEntry) {
    const saved = tables.read<Saved>(key);
    const { now, ahead } = tables.clock;
    this.id = id;
    this.#key = key;
    this.#tables = tables;
    this.#saved = { history: [], held: 0, heldCount: 0, heldUntil: 0, freedAt: 0, ...saved, rule };
    this.#behind = rule.align ? ahead : 0;
    this.#policy = kind === 'concurrency' ? undefined : make(kind, saved?.rule ?? rule);
    this.#policy?.prepareForStore(now);
    if (saved && this.#policy) this.#policy.history = saved.history;
    if (saved?.heldCount) for (const row of tables.due(key)) this.#date(row, row.amount, row.deadline);
    const isChanged = saved && JSON.stringify(saved.rule) !== JSON.stringify(rule);
    if (isChanged) this.#policy?.adopt(make(kind, rule).rule, now - this.#behind);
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

  hold(row: HeldRow, before?: HeldRow): void {
    const saved = this.#saved;
    this.#tables.hold(this.#key, row);
    saved.held += row.amount - (before?.amount ?? 0);
    saved.heldCount += before ? 0 : 1;
    saved.heldUntil = Math.max(saved.heldUntil, row.deadline);
  }

  /** Takes in the present state of one grant. Gives its date, or '' if that has not changed. */
  report([id, , amount, confirmed, holdFor, isLeased, chargedAt]: Report): string {
    const { now } = this.#tables.clock;
    const row = this.#tables.held(this.#key, id);
    if (amount < confirmed || (row && holdFor === 0)) this.#saved.freedAt = now;
    if (row && holdFor === 0) {
      this.#date(row, amount, now);
      return `${now}`;
    }
    // A lease that has run out is taken again.
    if (row || (isLeased && this.isSlot)) {
      const deadline = Math.min(now + holdFor, row && !isLeased ? row.deadline : Infinity);
      this.hold({ id, amount, deadline }, row);
      return `${deadline}`;
    }
    if (!this.#policy || amount === confirmed) return '';
    if (confirmed === 0) this.#policy.charge(amount, now - this.#behind);
    else this.#policy.adjust(amount - confirmed, Number(chargedAt) - this.#behind, now - this.#behind);
    return confirmed === 0 ? `${now}` : '';
  }

  save(): void {
    const saved = this.#saved;
    const { interval, limit } = saved.rule;
    let keepUntil = (this.#policy?.spentUntil() ?? 0) + this.#behind;
    if (saved.heldCount > 0) keepUntil = Math.max(keepUntil, saved.heldUntil) + interval * (2 + saved.held / limit);
    saved.history = this.#policy?.history ?? [];
    this.#tables.write(this.#key, saved, keepUntil, saved.freedAt);
  }

  #date(row: HeldRow, amount: number, at: number): void {
    const saved = this.#saved;
    this.#tables.unhold(this.#key, row.id);
    saved.held = --saved.heldCount === 0 ? 0 : saved.held - row.amount;
    if (amount > 0) this.#policy?.charge(amount, at - this.#behind);
  }
}
