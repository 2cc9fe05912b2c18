import { isObject } from '../checks.js';
import { PacelineError } from '../errors.js';

/**
 * The database of the shared limits could not be asked, is set up so that it cannot work, or holds state that this release cannot read.
 * The client's error is its `cause`.
 */
export class SharedLimitsError extends PacelineError {
  static readonly code: string = 'ERR_SHARED_LIMITS';
  constructor(message = 'The shared limits cannot be reached', options?: ErrorOptions) {
    super('SharedLimitsError', 'ERR_SHARED_LIMITS', message, options);
  }
}

/** An error's own words. One client goes on to quote the whole command, with the users' names and keys in it. */
export function reasonOf(error: unknown): string {
  return String(isObject(error) ? error.message : error).split(', command was:')[0];
}

export function failureOf(name: string, cause: unknown): SharedLimitsError {
  return new SharedLimitsError(`The shared limits ${JSON.stringify(name)} failed: ${reasonOf(cause)}`, { cause });
}

/** What SQLite's libraries, pg, postgres.js, PGlite and node-redis say once the program has closed them. */
const CLOSED =
  /database (connection )?is not open|closed database|database has closed|after calling end on the pool|CONNECTION_ENDED|PGlite is clos|client is closed/i;

export function isOfClosedHandle(error: unknown): boolean {
  return CLOSED.test(reasonOf(error));
}
