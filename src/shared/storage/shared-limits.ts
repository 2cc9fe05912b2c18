import { withMethods } from '../../checks.js';
import type { SharedLimits } from '../../limits/remote.js';
import { type SharingOptions, sharedOn } from '../options.js';
import type { LimitStorage } from './limit-storage.js';
import { storageBackend } from './storage-backend.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions extends SharingOptions {
  /** Your adapter to your database. */
  storage: LimitStorage;
}

/**
 * Keeps a queue's limits in any database, through a `LimitStorage` that you write. Give the result as the queue's
 * `shared` option.
 *
 * @example
 * const queue = createQueue({ limits, shared: sharedLimits({ storage, name: 'github' }) });
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  const check = withMethods<LimitStorage>('an object with a method transact(keys, change)', 'transact');
  return sharedOn(options, 'storage', (value, name) => {
    const storage = check(value, name);
    return storageBackend((keys, change) => storage.transact(keys, change));
  });
}
