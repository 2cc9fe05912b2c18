import { withMethods } from '../checks.js';
import type { SharedLimits } from '../limits/remote.js';
import { answer } from '../shared/deciding/answer.js';
import { UnknownFormat } from '../shared/deciding/tables.js';
import { type SharingOptions, sharedOn } from '../shared/options.js';
import { type Backend, NO_REPLY } from '../shared/protocol.js';
import { Database, OpenQuery, type SqliteDatabase } from './database.js';
import { SqliteTables } from './tables.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions extends SharingOptions {
  /** Your own handle from `node:sqlite`, `bun:sqlite`, better-sqlite3 or libsql. It is never closed. */
  db: SqliteDatabase;
}

function sqliteBackend(value: unknown, name: string): Backend {
  const takes = "a database of node:sqlite, bun:sqlite, better-sqlite3 or libsql (Drizzle's is at db.$client)";
  const database = new Database(withMethods<SqliteDatabase>(takes, 'exec', 'prepare')(value, name));
  const tables = new SqliteTables(database);
  return {
    run: (keys, request, timeout, isOvertaken) =>
      database.transaction(() => {
        if (isOvertaken()) return NO_REPLY;
        tables.begin();
        return answer(tables, keys, request);
      }, timeout),
    // A handle of another shape, such as an asynchronous one, fails in our own code.
    isHopeless: (error, hasWorked) => error instanceof UnknownFormat || (error instanceof TypeError && !hasWorked),
    isOfOpenQuery: (error) => error instanceof OpenQuery,
  };
}

/**
 * Keeps a queue's limits in a SQLite database, so that they outlive the process and hold across the processes of one
 * machine. Give the result as the queue's `shared` option.
 *
 * @example
 * const queue = createQueue({ limits, shared: sharedLimits({ db: new DatabaseSync('limits.db'), name: 'weather' }) });
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  return sharedOn(options, 'db', sqliteBackend);
}
