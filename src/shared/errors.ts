import { PacelineError } from '../errors.js';

/**
 * Redis or SQLite could not be asked, is set up so that it cannot work, or holds state that this release cannot read.
 * The client's error is its `cause`.
 */
export class SharedLimitsError extends PacelineError {
  static readonly code: string = 'ERR_SHARED_LIMITS';
  constructor(message = 'The shared limits cannot be reached', options?: ErrorOptions) {
    super('SharedLimitsError', 'ERR_SHARED_LIMITS', message, options);
  }
}
