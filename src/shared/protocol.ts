// What a queue sends to the home of its shared limits, and what it gets back. Indexes count from 1, as Lua's do.
import type { Kind } from '../policies/built-in.js';
import type { CalendarRule } from '../policies/calendar.js';

export interface LimitEntry {
  /** The index of its key. The next two keys are for its held grants and its refunds. */
  key: number;
  id: string;
  kind: Kind;
  rule: {
    limit: number;
    interval: number;
    burst: number;
    initial: number;
    align?: 'clock' | undefined;
    calendar?: CalendarRule | undefined;
  };
  /** Forget its charges, or make it have this much left. */
  set?: 'reset' | number;
  /** Of a `concurrency` limit: what the client's running tasks hold together. Redis keeps a lease for each instead. */
  leased?: number;
}

/** The queue, which is always first, or one key or tenant. */
export interface ScopeEntry {
  key: number;
  limits: number[];
  /** Hold it for this many ms. */
  hold?: number;
  /** Give up our place in its line. */
  leave?: true;
  /** The least wait, where the true one is not known. */
  poll?: number;
  /** The longest before it is asked about again. */
  silence?: number;
  /** End its hold. */
  lift?: true;
}

/** The whole state of one grant on one limit. `holdFor` is 0 once the call has arrived or the slot is free. */
export type Report = [
  grant: string,
  limit: number,
  amount: number,
  confirmed: number,
  holdFor: number,
  isLeased: boolean,
  date: string,
];

/**
 * The scopes are the queue, and then the task's key and tenant if it has them. The amounts are for their limits, in that
 * order. A task that leaves a reserve needs more `room` than it takes.
 */
export type Ask = [grant: string, scopes: number[], amounts: number[], room?: number[]];

export interface Request {
  client: string;
  /** Of a round trip that may grant or correct: its number among the client's, and that of the last that was answered. */
  trip?: { number: number; answered: number };
  limits: LimitEntry[];
  scopes: ScopeEntry[];
  reports: Report[];
  asks: Ask[];
  /** How long to hold a new grant of which nothing more is heard. */
  rateHold: number;
  slotHold: number;
  /** The longest wait to give while costs are being corrected, since a refund may end any wait early. */
  recheck: number;
  /** A wait up to this long is not worth another round trip: grant now, with a `delay`. */
  lead: number;
  /** How many ms after its time a refused client will be back, if that is more than `GRACE`, and otherwise 0. */
  lag: number;
  /** Asks which limits have gained room since this `now` of an earlier reply, or '' for from now on. */
  since?: string | undefined;
  /** Asks what each limit has left, and for how long each scope is held. */
  wantsBalances?: true;
}

/** Why, and for how long, an ask was refused. */
export interface Refused {
  ask: number;
  /** Which of the ask's scopes has refused it. */
  by: number;
  /** The wait is exact for a `hold` or `limit`, the least for an `estimate`, and unknown for a `slot`. */
  why: 'hold' | 'limit' | 'estimate' | 'slot';
  wait: number;
  /** When to ask again, which may be sooner. */
  askIn: number;
}

export interface Reply {
  /** A 1 or a 0 for each ask. */
  granted: string;
  /** The ms before the grants may be used. */
  delay?: number;
  /** For each report, its date, or '' if that has not changed. */
  dates: string[];
  refusals: Refused[];
  now: string;
  /** The keys of the limits that have gained room. */
  freed: string[];
  /** If asked for: for each limit, what it has left and the ms until all is back; for each scope, the ms of its hold. */
  balances?: [remaining: string, resetMs: string][];
  holds?: number[];
}

/** The reply to a request that was overtaken, and so was not applied. */
export const NO_REPLY: Reply = { granted: '', dates: [], refusals: [], now: '', freed: [] };

/** Redis, SQLite or a `LimitStorage`. */
export interface Backend {
  /**
   * Applies the request as one transaction. It may take up to `timeout` ms. Once it `isOvertaken`, a later request has
   * brought all of its news, and nobody waits for its reply.
   */
  run(keys: string[], request: Request, timeout: number, isOvertaken: () => boolean): Promise<Reply>;
  /** Whether an error of `run` shows a set-up that cannot work, and not an outage. It has failed for `lasted` ms. */
  isHopeless(error: unknown, hasWorked: boolean, lasted: number): boolean;
  /** Whether it shows a store that works, but has run out of time. */
  isOfSlowStore?(error: unknown): boolean;
  /** Words to add where a request has had no answer, if it knows why. */
  whySilent?(): string | undefined;
  /** Whether it shows that a query which is still being read keeps the store from writing. */
  isOfOpenQuery?(error: unknown): boolean;
}

/** How long after its time a refused process keeps its place in line. */
export const GRACE = 100;

/** A waiting process asks again within this many ms. So a reset reaches it, and a dead one soon loses its place in line. */
export const LONGEST_SILENCE = 10_000;

/** For at most so many ms, a store remembers a correction that a queue may send again. */
export const RECEIPTS_KEPT = 3_600_000;
