import type { ScopeId } from '../limits/remote.js';
import type { Scope } from '../limits/scope.js';
import { type Catalog, idOf, type Limit } from './catalog.js';
import { type Grant, isSlot, type Part } from './grant.js';
import {
  type Ask,
  type LimitEntry,
  RECEIPTS_KEPT,
  type Refused,
  type Reply,
  type Request,
  type ScopeEntry,
} from './protocol.js';

interface Asked {
  grant: Grant;
  /** The queue, and then its key and its tenant if it has them. */
  scopes: Scope[];
}

/** Which of the asks were granted, and which refused. */
export interface Granting {
  granted: Grant[];
  refusals: (Asked & Refused)[];
}

/** Builds one request: reports on earlier grants, holds, and asks for new grants. */
export class RoundTrip {
  readonly keys: string[];
  readonly asked: Asked[] = [];
  readonly request: Pick<Request, 'limits' | 'scopes' | 'reports' | 'asks'> = {
    limits: [],
    scopes: [],
    reports: [],
    asks: [],
  };
  readonly #catalog: Catalog;
  readonly #limitIndexes = new Map<string, number>();
  readonly #scopeIndexes = new Map<ScopeId, number>();
  readonly #reported: [Part, amount: number][] = [];
  readonly #reportedGrants: Grant[] = [];

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.keys = catalog.commonKeys;
    this.scope(undefined);
  }

  /** The entry for a key, a tenant or the queue. */
  scope(key: ScopeId): ScopeEntry {
    const { scopes } = this.request;
    const index =
      this.#scopeIndexes.get(key) ?? scopes.push({ key: this.keys.push(this.#catalog.scopeKey(key)), limits: [] });
    this.#scopeIndexes.set(key, index);
    return scopes[index - 1];
  }

  report(grant: Grant, now: number, lease: number): void {
    const transit = Math.max(0, (grant.arrivesBy ?? Infinity) - now);
    grant.unconfirmedSince ??= now;
    // The store may have made its refund, and dropped the receipt since.
    const isForgotten = now - grant.unconfirmedSince > 0.9 * RECEIPTS_KEPT;
    this.#reportedGrants.push(grant);
    for (const part of grant.parts) {
      const amount = grant.isCancelled ? 0 : part.amount;
      const isLeased = grant.isLeasedOn(part.limit);
      const holdFor = isLeased ? lease : isSlot(part.limit) ? 0 : transit;
      // A cancelled grant may never have been made, so it is taken back only if it is still held.
      const confirmed = grant.isCancelled ? 0 : isForgotten ? Math.min(amount, part.confirmed) : part.confirmed;
      this.request.reports.push([grant.id, this.#indexOf(part.limit), amount, confirmed, holdFor, isLeased, part.date]);
      this.#reported.push([part, amount]);
    }
  }

  /** The entry for a limit. */
  limit(limit: Limit): LimitEntry {
    return this.request.limits[this.#indexOf(limit) - 1];
  }

  /** `pausesOf` gives how soon and how late a scope is to be asked about again. */
  ask(grant: Grant, scopes: Scope[], pausesOf: (id: ScopeId) => Pick<ScopeEntry, 'poll' | 'silence'>): void {
    for (const scope of scopes) {
      const entry = this.scope(idOf(scope));
      if (entry.poll !== undefined) continue;
      entry.limits = this.#catalog.limitsOf(scope).map((limit) => this.#indexOf(limit));
      Object.assign(entry, pausesOf(idOf(scope)));
    }
    const indexes = scopes.map((scope) => this.#scopeIndexes.get(idOf(scope)) as number);
    const ask: Ask = [grant.id, indexes, grant.parts.map((part) => part.amount)];
    if (grant.share > 0) ask[3] = grant.parts.map(({ limit, amount }) => limit.budget.roomFor(amount, grant.share));
    this.request.asks.push(ask);
    this.asked.push({ grant, scopes });
  }

  /** Says of each `concurrency` limit in the request how much of it the queue's running tasks hold. */
  addLeases(totalOf: (storedAt: string) => number): void {
    for (const entry of this.request.limits)
      if (entry.kind === 'concurrency') entry.leased = totalOf(this.keys[entry.key - 1]);
  }

  read({ granted, dates, refusals }: Reply): Granting {
    for (const [index, [part, amount]] of this.#reported.entries()) {
      part.confirmed = amount;
      part.date = dates[index] || part.date;
    }
    for (const grant of this.#reportedGrants) grant.unconfirmedSince = undefined;
    return {
      granted: this.asked.filter((_, index) => granted[index] === '1').map((ask) => ask.grant),
      refusals: refusals.map((refusal) => ({ ...refusal, ...this.asked[refusal.ask - 1] })),
    };
  }

  #indexOf({ storedAt, id, policy }: Limit): number {
    let index = this.#limitIndexes.get(storedAt);
    if (index !== undefined) return index;
    const { limit, interval, align, calendar } = policy.rule;
    const burst = policy.limit === Infinity ? limit : (policy.rule.burst ?? Math.max(limit, 1));
    const key = this.keys.push(storedAt, `${storedAt}:held`, `${storedAt}:refunds`) - 2;
    const rule = { limit, interval, burst, initial: policy.rule.initial ?? burst, align, calendar };
    index = this.request.limits.push({ key, id, kind: policy.kind, rule });
    this.#limitIndexes.set(storedAt, index);
    return index;
  }
}
