import type { SharedLimits } from '../limits/remote.js';
import { type SharingOptions, sharedOn } from '../shared/options.js';
import { storageBackend } from '../shared/storage/storage-backend.js';
import { isPGlite, type PostgresClient, transactionsOn } from './client.js';
import { isWrongSetUp, PostgresStorage } from './storage.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions extends SharingOptions {
  /** Your own `Pool` of pg, `sql` of postgres.js, or PGlite. It is never closed. */
  client: PostgresClient;
}

/**
 * Keeps a queue's limits in PostgreSQL, so that they hold across processes and machines. Give the result as the queue's
 * `shared` option. It makes the table `paceline_limits` if that is missing.
 *
 * @example
 * const queue = createQueue({ limits, shared: sharedLimits({ client: new pg.Pool(), name: 'github' }) });
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  return sharedOn(options, 'client', (client, name, timeout) => {
    // PGlite has no other connection to wait for, and its timeouts are timers that would keep the process alive.
    const storage = new PostgresStorage(transactionsOn(client, name, timeout), isPGlite(client) ? 0 : timeout);
    return storageBackend(storage, isWrongSetUp);
  });
}
