import type { SharedLimits } from '../limits/remote.js';
import { type SharingOptions, sharedOn } from '../shared/options.js';
import type { Backend } from '../shared/protocol.js';
import { storageBackend } from '../shared/storage/storage-backend.js';
import { isPGlite, type PostgresClient, transactionsOn } from './client.js';
import { isOfSlowStore, isWrongSetUp } from './errors.js';
import { PostgresStorage } from './storage.js';
import { identifier } from './table.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions extends SharingOptions {
  /** Your own `Pool` of pg, `sql` of postgres.js, or PGlite. It is never closed. */
  client: PostgresClient;
  /** The table's schema. Default: where the table is first found, or else the connection's default. */
  schema?: string | undefined;
  /** Default `'paceline_limits'`. */
  table?: string | undefined;
}

function postgresBackend(client: unknown, name: string, given: { schema?: string; table?: string }): Backend {
  const transactions = transactionsOn(client, name);
  const storage = new PostgresStorage(transactions, { schema: given.schema, table: given.table ?? 'paceline_limits' });
  // PGlite has no other connection to wait for, and its timeouts are timers that would keep the process alive.
  const hasTimeouts = !isPGlite(client);
  return {
    ...storageBackend(
      (keys, change, timeout) => storage.transact(keys, change, hasTimeouts ? timeout : 0),
      isWrongSetUp,
    ),
    isOfSlowStore,
    whySilent: () => transactions.whySilent?.(),
  };
}

/**
 * Keeps a queue's limits in PostgreSQL, so that they hold across processes and machines. Give the result as the queue's
 * `shared` option. It makes its table if that is missing.
 *
 * @example
 * const queue = createQueue({ limits, shared: sharedLimits({ client: new pg.Pool(), name: 'github' }) });
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  return sharedOn(options, 'client', postgresBackend, { schema: identifier, table: identifier });
}
