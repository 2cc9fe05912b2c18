import { type Attempt, isCurrent } from '../../attempts/attempt.js';
import type { Key, Router } from '../../limits/scope.js';
import { TimeoutError } from '../../task/errors.js';
import type { ServerFault } from '../../task/spec.js';
import type { Task } from '../../task/task.js';
import { now } from '../../time/clock.js';
import { DOWN, type Failure, UP, type Visit } from '../health/health.js';

/** One attempt's part in its key's health: it tells once how the request ended, and knows what follows for the call. */
export class HealthCheck {
  readonly #attempt: Attempt;
  /** Undefined where outages are not watched. */
  readonly #visit: Visit | undefined;
  #hasEnded = false;
  /** The key's health after this attempt failed. */
  #level: number | undefined;

  constructor(attempt: Attempt, visit: Visit | undefined) {
    this.#attempt = attempt;
    this.#visit = visit;
  }

  get isInPool(): boolean {
    return this.#router !== undefined;
  }

  get isDown(): boolean {
    return (this.#level ?? UP) !== UP;
  }

  /**
   * If its path keeps failing while others are answered, its 503 says nothing of the whole server's limits. One that has
   * worked may have a limit of its own.
   */
  get endpoint(): 'sound' | 'failing' | 'never worked' {
    const { health, call } = this.#visit ?? {};
    if (!call || !health?.endpoints.isBroken(call.endpoint)) return 'sound';
    return health.endpoints.hasWorked(call.endpoint) ? 'failing' : 'never worked';
  }

  answered(): void {
    if (this.#end()) this.#visit?.health.answered(this.#visit, now());
  }

  failed(failure: Failure): void {
    if (this.#end()) this.#level = this.#visit?.health.failed(this.#visit, failure, now()) ?? UP;
  }

  /** Takes the call from its key for good. True if its pool has another key to try. */
  leaveKey(isForAll: boolean): boolean {
    return isCurrent(this.#attempt) && (this.#router?.giveUp(this.#attempt.task as Task<Key>, isForAll) ?? false);
  }

  /** What follows the attempt's error, if the server was at fault. A `retry` of the user's is counted exactly. */
  sequel(error: unknown, hasDefaultRetry: boolean): ServerFault | undefined {
    if (error instanceof TimeoutError) this.failed({ kind: 'broken', error });
    if (this.#level === undefined) return undefined;
    if (this.#level === UP || !hasDefaultRetry) return 'retry';
    return this.#level === DOWN || this.leaveKey(false) ? 'free retry' : 'no retry';
  }

  get #router(): Router | undefined {
    return (this.#attempt.task.spec.terms.line as Key | undefined)?.router;
  }

  /** False if the attempt has told already, as one that has timed out and answers late. */
  #end(): boolean {
    const isFirst = !this.#hasEnded;
    this.#hasEnded = true;
    return isFirst;
  }
}
