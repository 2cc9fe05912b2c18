import { isObject, isThenable } from '../checks.js';
import { now } from '../time/clock.js';
import { afterTurn, mustYield } from '../time/event-loop.js';

/** What is used of a synchronous SQLite handle. */
export interface SqliteDatabase {
  exec(sql: string): unknown;
  prepare(sql: string): unknown;
}

type Value = string | number;

interface Statement {
  all(...values: Value[]): unknown[];
  run(...values: Value[]): unknown;
}

/** The longest that SQLite may block the event loop on a lock, in ms. The rest of the wait is on a timer. */
const LONGEST_BLOCK = 2;
/** The user's own transaction on the same handle is waited out like a lock. */
const LOCKED = /locked|busy|within a transaction/i;

/** Runs statements and transactions on the user's handle, whichever library it is from. */
export class Database {
  readonly #db: SqliteDatabase;
  readonly #statements = new Map<string, Statement>();

  constructor(db: SqliteDatabase) {
    this.#db = db;
  }

  exec(sql: string): void {
    this.#db.exec(sql);
  }

  rows<Row>(sql: string, ...values: Value[]): Row[] {
    const rows = this.#prepared(sql).all(...values);
    if (!Array.isArray(rows)) throw new TypeError('the database must be synchronous');
    return rows as Row[];
  }

  run(sql: string, ...values: Value[]): void {
    this.#prepared(sql).run(...values);
  }

  /** All of `work` or none of it, tried until the lock is free or `timeout` is near. */
  async transaction<Result>(work: () => Result, timeout: number): Promise<Result> {
    // Nothing here waits for I/O, so a long backlog would never let the event loop turn.
    await new Promise<void>((resolve) => (mustYield(now()) ? afterTurn(resolve) : resolve()));
    const giveUpAt = now() + 0.9 * timeout;
    for (let pause = 1; ; pause = Math.min(2 * pause, 16)) {
      try {
        return this.#withShortWaits(() => this.#once(work));
      } catch (error) {
        // Some libraries leave a statement that has failed unusable.
        this.#statements.clear();
        const isLocked = isObject(error) && LOCKED.test(`${error.code} ${error.message}`);
        if (!isLocked || now() + pause >= giveUpAt) throw error;
        await new Promise((resolve) => setTimeout(resolve, pause * Math.random()));
      }
    }
  }

  /** The user's own setting, often five seconds, is put back. */
  #withShortWaits<Result>(work: () => Result): Result {
    // A pragma is read when it is prepared, so this one cannot be kept.
    const statement = this.#db.prepare('PRAGMA busy_timeout') as Statement;
    if (isThenable(statement)) throw new TypeError('the database must be synchronous');
    const own = Number(Object.values(statement.all()[0] as object)[0]);
    if (own <= LONGEST_BLOCK) return work();
    this.exec(`PRAGMA busy_timeout = ${LONGEST_BLOCK}`);
    try {
      return work();
    } finally {
      this.exec(`PRAGMA busy_timeout = ${own}`);
    }
  }

  #once<Result>(work: () => Result): Result {
    this.exec('BEGIN IMMEDIATE');
    try {
      const result = work();
      this.exec('COMMIT');
      return result;
    } catch (error) {
      try {
        this.exec('ROLLBACK');
      } catch {
        // After some errors, such as a full disk, SQLite has rolled back by itself.
      }
      throw error;
    }
  }

  #prepared(sql: string): Statement {
    const statement = this.#statements.get(sql) ?? (this.#db.prepare(sql) as Statement);
    this.#statements.set(sql, statement);
    return statement;
  }
}
