import { isObject, isThenable } from '../checks.js';
import { now } from '../time/clock.js';
import { afterTurn, mustYield } from '../time/event-loop.js';
import { Turn } from './turn.js';

/** What is used of a synchronous SQLite handle. */
export interface SqliteDatabase {
  exec(sql: string): unknown;
  prepare(sql: string): unknown;
}

type Value = string | number;

interface Statement {
  all(...values: Value[]): unknown[];
  run(...values: Value[]): unknown;
  /** Of node:sqlite, whose handle may be set to give rows as arrays. */
  setReturnArrays?(isOn: boolean): void;
}

/** The longest that SQLite may block the event loop on a lock, in ms. The rest of the wait is on a timer. */
const LONGEST_BLOCK = 2;
/** The user's own transaction on the same handle is waited out like a lock. */
const LOCKED = /locked|busy|within a transaction/i;

/** An open query keeps the database from being written. */
export class OpenQuery extends Error {}

const sleep = (ms: number): Promise<unknown> => new Promise((resolve) => setTimeout(resolve, ms));
const isLocked = (error: unknown): boolean => isObject(error) && LOCKED.test(`${error.code} ${error.message}`);

function synchronous(rows: unknown): unknown[] {
  if (Array.isArray(rows)) return rows;
  if (isThenable(rows)) rows.then(undefined, () => {});
  throw new TypeError(
    'the database must be synchronous, as those of node:sqlite, bun:sqlite, better-sqlite3 and libsql are',
  );
}

/** Runs statements and transactions on the user's handle, whichever library it is from. */
export class Database {
  readonly #db: SqliteDatabase;
  readonly #statements = new Map<string, Statement>();
  readonly #turn = new Turn();
  /** Whether the latest try got as far as its work. */
  #hasBegun = false;

  constructor(db: SqliteDatabase) {
    this.#db = db;
  }

  exec(sql: string): void {
    this.#db.exec(sql);
  }

  rows<Row>(sql: string, ...values: Value[]): Row[] {
    const rows = this.#prepared(sql).all(...values);
    return synchronous(rows) as Row[];
  }

  run(sql: string, ...values: Value[]): void {
    this.#prepared(sql).run(...values);
  }

  /** All of `work` or none of it, tried until the lock is free or `timeout` is near. */
  async transaction<Result>(work: () => Result, timeout: number): Promise<Result> {
    const began = now();
    // Nothing here waits for I/O, so a long backlog would never let the event loop turn.
    await new Promise<void>((resolve) => (mustYield(now()) ? afterTurn(resolve) : resolve()));
    if (this.#turn.isOver) await sleep(this.#turn.end());
    for (let tries = 0; ; tries++) {
      try {
        this.#hasBegun = false;
        return this.#withShortWaits(() => this.#once(work));
      } catch (error) {
        // Some libraries leave a statement that has failed unusable.
        this.#statements.clear();
        if (!isLocked(error)) throw error;
        const pause = this.#turn.pauseAfter(tries, now() - began);
        if (now() + pause >= began + 0.9 * timeout) throw this.#explained(error as Error);
        await sleep(pause);
      }
    }
  }

  /** Only a reader can keep a transaction that has begun from its commit. */
  #explained(error: Error): Error {
    if (!this.#hasBegun && !/executing a query/.test(error.message)) return error;
    const advice =
      'A query on the database is still being read, as by statement.iterate(). Give the limits a file of their own';
    return new OpenQuery(`${error.message}. ${advice}`, { cause: error });
  }

  /** The user's own setting, often five seconds, is put back. */
  #withShortWaits<Result>(work: () => Result): Result {
    // A pragma is read when it is prepared, so this one cannot be kept.
    const statement = this.#db.prepare('PRAGMA busy_timeout') as Statement;
    const own = Number(Object.values(synchronous(isThenable(statement) ? statement : statement.all())[0] as object)[0]);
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
    this.#hasBegun = true;
    const lockedAt = now();
    try {
      const result = work();
      this.exec('COMMIT');
      this.#turn.held(lockedAt, now());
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
    const known = this.#statements.get(sql);
    if (known) return known;
    const statement = this.#db.prepare(sql) as Statement;
    statement.setReturnArrays?.(false);
    this.#statements.set(sql, statement);
    return statement;
  }
}
