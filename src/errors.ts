import { type Duration, durationOrPassed } from './time/duration.js';

const BRAND = /* @__PURE__ */ Symbol.for('paceline.error');

/** Gives each error a stable `name` and `code`, and an `instanceof` that works across copies of the package. */
export class PacelineError extends Error {
  /** Stable across releases, unlike the message. */
  readonly code: string;

  constructor(name: string, code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = name;
    this.code = code;
    Object.defineProperty(this, BRAND, { value: code });
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: `this` is the class on the right of `instanceof`
    const type = this as { prototype: object; code?: string };
    // A user's subclass has no code of its own, so it matches its own instances alone.
    const branded = Object.hasOwn(type, 'code') && (value as { [BRAND]?: string } | undefined)?.[BRAND] === type.code;
    return branded || Object.prototype.isPrototypeOf.call(type.prototype, value as object);
  }
}

/** The task was removed by `cancel`, `clear` or `close({ cancel: true })`, or its `map` loop ended. */
export class CancelledError extends PacelineError {
  static readonly code: string = 'ERR_CANCELLED';
  constructor(message = 'The task was cancelled', options?: ErrorOptions) {
    super('CancelledError', 'ERR_CANCELLED', message, options);
  }
}

/** The task's cost can never fit one of its limits, or is in a unit that none of them counts. */
export class CostError extends PacelineError {
  static readonly code: string = 'ERR_COST';
  constructor(message = 'The cost can never fit', options?: ErrorOptions) {
    super('CostError', 'ERR_COST', message, options);
  }
}

/**
 * Throw this from a task to report a server's refusal. The task's key, or the whole queue if it has none, is held for
 * `wait`, and the task is retried if it has retries left. Without `wait`, the hold lasts as long as the retry backoff.
 */
export class RetryAfterError extends PacelineError {
  static readonly code: string = 'ERR_RETRY_AFTER';
  /** The wait that the server asked for. */
  readonly retryAfterMs: number | undefined;
  constructor(wait?: Duration | null, options?: ErrorOptions) {
    const ms = wait == null ? undefined : durationOrPassed(wait, 'RetryAfterError wait');
    const message = ms === undefined ? 'The call was refused' : `The call was refused: retry after ${ms} ms`;
    super('RetryAfterError', 'ERR_RETRY_AFTER', message, options);
    this.retryAfterMs = ms;
  }
}

/** Throw this from a task to end its retries. The caller gets `cause`. */
export class NoRetryError extends PacelineError {
  static readonly code: string = 'ERR_NO_RETRY';
  constructor(cause?: unknown) {
    super('NoRetryError', 'ERR_NO_RETRY', 'The task is not to be retried', { cause });
  }
}

/** The error that a task's caller is to get. A `NoRetryError` without a cause stands for itself. */
export function withoutNoRetry(error: unknown): unknown {
  return error instanceof NoRetryError ? (error.cause ?? error) : error;
}

/** What paceline/http adds to the refusals that it has judged. */
export interface Refusal extends RetryAfterError {
  /** False if a policy sees to the wait, for only some of the key's tasks. */
  readonly holds: boolean;
  /** It does not use up a retry. */
  readonly isFreeRetry: boolean;
}
