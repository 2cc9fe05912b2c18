import type { Key, Scope } from '../limits/scope.js';
import type { Catalog, Limit } from './catalog.js';
import { type Grant, isSlot, type Part } from './grant.js';

/** What the script answers. */
interface Reply {
  /** A 1 or a 0 for each ask. */
  granted: string;
  /** For each part that was reported, its date, or '' if it is no longer held. */
  dates: string[];
  /** `ask` counts from 1. */
  refusals: (Verdict & { ask: number })[];
}

/** Why, and for how long, an ask was refused. */
export interface Verdict {
  /** By the queue's limits or hold, not the key's. */
  byQueue: boolean;
  /** The wait is exact for a `hold` or `limit`, the least for an `estimate`, and unknown for a `slot`. */
  why: 'hold' | 'limit' | 'estimate' | 'slot';
  wait: number;
  /** When to ask again, which may be sooner. */
  askIn: number;
}

export interface Ask {
  grant: Grant;
  key: Key;
}

export interface Answer {
  granted: Grant[];
  refusals: (Ask & Verdict)[];
}

interface ScopeEntry {
  key: number;
  limits: number[];
  hold?: number;
  leave?: true;
  poll?: number;
}

/** One round trip: reports on earlier grants, holds, and asks for new grants. Indexes count from 1, as Lua's do. */
export class Batch {
  readonly keys: string[];
  readonly asks: Ask[] = [];
  readonly #catalog: Catalog;
  readonly #limitIndexes = new Map<string, number>();
  readonly #scopeIndexes = new Map<string | undefined, number>();
  readonly #reported: [Part, amount: number][] = [];
  readonly #request = {
    limits: [] as object[],
    scopes: [] as ScopeEntry[],
    reports: [] as unknown[],
    asks: [] as unknown[],
  };

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.keys = catalog.receiptKeys;
    this.scope(undefined);
  }

  /** The entry for a key, or for the queue. */
  scope(key: string | undefined): ScopeEntry {
    const { scopes } = this.#request;
    const index =
      this.#scopeIndexes.get(key) ?? scopes.push({ key: this.keys.push(this.#catalog.scopeKey(key)), limits: [] });
    this.#scopeIndexes.set(key, index);
    return scopes[index - 1];
  }

  report(grant: Grant, now: number, lease: number): void {
    const transit = Math.max(0, (grant.arrivesBy ?? Infinity) - now);
    for (const part of grant.parts) {
      const amount = grant.isCancelled ? 0 : part.amount;
      const isLeased = grant.isLeasedOn(part.limit);
      const holdFor = isLeased ? lease : isSlot(part.limit) ? 0 : transit;
      // A cancelled grant may never have been made, so it is taken back only if it is still held.
      const confirmed = grant.isCancelled ? 0 : part.confirmed;
      this.#request.reports.push([
        grant.id,
        this.#indexOf(part.limit),
        amount,
        confirmed,
        holdFor,
        isLeased,
        part.date,
      ]);
      this.#reported.push([part, amount]);
    }
  }

  /** `polls` are the least waits of a key and of the queue, where the true wait is not known. */
  ask(grant: Grant, key: Key, queue: Scope, keyPoll: number, queuePoll: number): void {
    const limitsOf = (scope: Scope): number[] => this.#catalog.limitsOf(scope).map((limit) => this.#indexOf(limit));
    if (this.asks.length === 0) Object.assign(this.scope(undefined), { limits: limitsOf(queue), poll: queuePoll });
    if (key.name !== undefined) Object.assign(this.scope(key.name), { limits: limitsOf(key), poll: keyPoll });
    this.#request.asks.push([grant.id, this.#scopeIndexes.get(key.name), grant.parts.map((part) => part.amount)]);
    this.asks.push({ grant, key });
  }

  /** `rateHold` and `slotHold` are how long Redis holds a new grant of which it hears no more. */
  encode(client: string, rateHold: number, slotHold: number): string {
    return JSON.stringify({ ...this.#request, client, rateHold, slotHold });
  }

  decode(text: string): Answer {
    const { granted, dates, refusals }: Reply = JSON.parse(text);
    for (const [index, [part, amount]] of this.#reported.entries()) {
      part.confirmed = amount;
      part.date = dates[index] || part.date;
    }
    return {
      granted: this.asks.filter((_, index) => granted[index] === '1').map((ask) => ask.grant),
      // Lua's encoder cannot tell an empty list from an empty object.
      refusals: Object.values(refusals).map((refusal) => ({ ...refusal, ...this.asks[refusal.ask - 1] })),
    };
  }

  #indexOf({ redisKey, id, policy }: Limit): number {
    let index = this.#limitIndexes.get(redisKey);
    if (index !== undefined) return index;
    const { limit, interval, burst = Math.max(limit, 1), initial = burst, align } = policy.rule;
    const key = this.keys.push(redisKey, `${redisKey}:held`) - 1;
    // JSON has no Infinity, which `concurrency` allows.
    const finite = (value: number): number => Math.min(value, Number.MAX_SAFE_INTEGER);
    const rule = { limit: finite(limit), interval, burst: finite(burst), initial: finite(initial), align };
    index = this.#request.limits.push({ key, id, kind: policy.kind, rule });
    this.#limitIndexes.set(redisKey, index);
    return index;
  }
}
