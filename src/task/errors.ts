// The errors that only a queue has. A bundler cannot drop a class with a static field, so they stand apart from the
// limiter's, and those that a plain queue never makes have a getter instead.
import { hasBrand, PacelineError, RETRY_AFTER } from '../errors.js';
import { type Duration, durationOrPassed } from '../time/duration.js';
import { untilRetry } from '../time/header-values.js';

/** The task was refused or pushed out because `maxQueued` or `maxQueuedCost` was reached. */
export class QueueFullError extends PacelineError {
  static readonly code: string = 'ERR_QUEUE_FULL';
  constructor(message = 'The queue is full', options?: ErrorOptions) {
    super('QueueFullError', 'ERR_QUEUE_FULL', message, options);
  }
}

/** The task was pushed after `close()`. */
export class QueueClosedError extends PacelineError {
  static readonly code: string = 'ERR_QUEUE_CLOSED';
  constructor(message = 'The queue is closed', options?: ErrorOptions) {
    super('QueueClosedError', 'ERR_QUEUE_CLOSED', message, options);
  }
}

/** An attempt ran longer than `timeout`. */
export class TimeoutError extends PacelineError {
  static readonly code: string = 'ERR_TIMEOUT';
  constructor(message = 'The task timed out', options?: ErrorOptions) {
    super('TimeoutError', 'ERR_TIMEOUT', message, options);
  }
}

/** The task did not start within `maxWait`. */
export class WaitTimeoutError extends PacelineError {
  static readonly code: string = 'ERR_WAIT_TIMEOUT';
  /** The least that its limits would have made it wait still, where they name a time. */
  readonly retryAfterMs: number | undefined;
  constructor(message = 'The task waited too long', options?: ErrorOptions & { retryAfterMs?: number | undefined }) {
    super('WaitTimeoutError', 'ERR_WAIT_TIMEOUT', message, options);
    this.retryAfterMs = options?.retryAfterMs;
  }
}

/** The task did not end within its `deadline`. The `cause` is the last attempt's error, if one had failed. */
export class DeadlineError extends PacelineError {
  static readonly code: string = 'ERR_DEADLINE';
  /** The least that it would have had to wait still, if a known wait is the cause. */
  readonly retryAfterMs: number | undefined;
  constructor(
    message = 'The task missed its deadline',
    options?: ErrorOptions & { retryAfterMs?: number | undefined },
  ) {
    super('DeadlineError', 'ERR_DEADLINE', message, options);
    this.retryAfterMs = options?.retryAfterMs;
  }
}

/** The call was not sent, since its server is down or has banned it for long. The `cause` is the last failure. */
export class UnavailableError extends PacelineError {
  static get code(): string {
    return 'ERR_UNAVAILABLE';
  }
  /** What is left of the wait that the server named, if it did. */
  readonly retryAfterMs: number | undefined;
  constructor(message = 'The server is down', options?: ErrorOptions & { retryAfterMs?: number | undefined }) {
    super('UnavailableError', 'ERR_UNAVAILABLE', message, options);
    this.retryAfterMs = options?.retryAfterMs;
  }
}

/** Seconds, which are joined by a comma and a space if the header was sent twice, or a date with a time of day. */
const LIKE_A_HEADER = /^\s*[\d.]+(, [\d.]+)*\s*$|:/;

/**
 * Throw this from a task to report a server's refusal. The task's key, or the whole queue if it has none, is held for
 * `wait`, and the task is retried if it has retries left. Without `wait`, the hold lasts as long as the retry backoff.
 * A number is in ms. Text is a `Retry-After` header, in seconds or as a date, or else a duration such as `'30s'`.
 */
export class RetryAfterError extends PacelineError {
  static get code(): string {
    return RETRY_AFTER;
  }
  /** The wait that the server asked for. */
  readonly retryAfterMs: number | undefined;
  constructor(wait?: Duration | null, options?: ErrorOptions) {
    const stated = typeof wait === 'string' && LIKE_A_HEADER.test(wait) ? untilRetry(wait, Date.now()) : undefined;
    const ms = stated ?? (wait == null ? undefined : durationOrPassed(wait, 'RetryAfterError wait'));
    const message = ms === undefined ? 'The call was refused' : `The call was refused: retry after ${ms} ms`;
    super('RetryAfterError', RETRY_AFTER, message, options);
    this.retryAfterMs = ms;
  }
}

/** Tests as `instanceof` would, but leaves the class and its reading of dates out of a program that never makes one. */
export function isRetryAfterError(error: unknown): error is RetryAfterError {
  return hasBrand(error, RETRY_AFTER);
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
