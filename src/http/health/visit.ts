import type { Subject } from '../subject.js';

/** A request that shows its key to be of no use for now. */
export interface Failure {
  /** A 5xx or no answer; a 503; or, in a pool, an answer about the key's account. */
  kind: 'broken' | 'unavailable' | 'account';
  error: unknown;
  /** Of the response, if there was one. */
  status?: number | undefined;
  /** The wait that the server named. */
  wait?: number | undefined;
}

/** What `Health` knows a call by. */
export interface Visitor extends Subject {
  /** The call can be sent again if it fails, so nothing is lost if it is the probe. */
  readonly isRepeatable: boolean;
  readonly isKnownWrite: boolean;
  /** No other call can show an outage before this one has used up its retries, since all wait behind it. */
  readonly isOnlyWitness: boolean;
  /** The call has used up its retries, and waits to see whether other calls fail too. */
  readonly awaitsWitness: boolean;
  /** The call's latest request, its first that failed, and the error of its latest failure. `Health` sets these. */
  visit: Visit | undefined;
  firstFailed: Visit | undefined;
  lastError: unknown;
}

/** What the key's health makes of a failed request. */
export interface Standing {
  level: number;
  /** The item fails while the server answers others. */
  isBadItem: boolean;
  /** No later request has been answered, and other calls wait that could tell an outage from a bad item. */
  couldOthersTell: boolean;
}

/** The health of the key that a request has gone to. */
export interface Visited {
  /** The highest number of a request that was answered. */
  readonly lastAnswered: number;
  /** A refusal shows that the server is up, but not that the item can be served. */
  answered(visit: Visit, wasRefused: boolean, now: number): void;
  failed(visit: Visit, failure: Failure, now: number): Standing;
  /** Whether a 503 for the call says nothing of the whole server's limits, since its item or its endpoint keeps failing. */
  doubtOf(call: Visitor): 'none' | 'item' | 'bad items' | 'endpoint' | 'endpoint that never worked';
}

/** One request. */
export interface Visit {
  readonly health: Visited;
  readonly call: Visitor;
  /** How many left before it. */
  readonly number: number;
  readonly sentAt: number;
  /** The pool that it belongs to, if any. */
  readonly pool: Waiters | undefined;
}

/** The counts of a key or a pool. */
export interface Waiters {
  readonly stats: { size: number };
  readonly retrying: number;
}
