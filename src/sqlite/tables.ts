import { Clock, type StoredClock } from '../shared/deciding/clock.js';
import { encode, expiryOf, type HeldRow, type Tables, UnknownFormat } from '../shared/deciding/tables.js';
import type { Database } from './database.js';

/** A change to what is stored needs a new number, and a migration from this one. */
const FORMAT = 2;

/** A longer key is stored once, and its held grants have `#` and its number in its place. */
const LONGEST_KEY = 200;
const LONG_KEYS = 'CREATE TABLE IF NOT EXISTS paceline_long_keys (id INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE)';

const SCHEMA = `
  CREATE TABLE IF NOT EXISTS paceline_meta (format INTEGER NOT NULL, clock REAL NOT NULL, ahead REAL NOT NULL);
  CREATE TABLE IF NOT EXISTS paceline_state (key TEXT PRIMARY KEY, state TEXT NOT NULL, expires REAL NOT NULL, freed REAL NOT NULL);
  CREATE INDEX IF NOT EXISTS paceline_state_expires ON paceline_state (expires);
  CREATE INDEX IF NOT EXISTS paceline_state_freed ON paceline_state (freed);
  CREATE TABLE IF NOT EXISTS paceline_held (
    key TEXT NOT NULL, id TEXT NOT NULL, amount REAL NOT NULL, deadline REAL NOT NULL, PRIMARY KEY (key, id)
  ) WITHOUT ROWID;
  CREATE INDEX IF NOT EXISTS paceline_held_deadline ON paceline_held (key, deadline);
  ${LONG_KEYS};
  INSERT INTO paceline_meta VALUES (${FORMAT}, 0, 0);
`;

const FROM_FORMAT_1 = `
  ${LONG_KEYS};
  INSERT INTO paceline_long_keys (key) SELECT DISTINCT key FROM paceline_held WHERE length(key) > ${LONGEST_KEY};
  UPDATE paceline_held SET key = (SELECT '#' || id FROM paceline_long_keys WHERE key = paceline_held.key)
    WHERE length(key) > ${LONGEST_KEY};
  UPDATE paceline_meta SET format = 2;
`;

/** The most expired rows that one transaction removes. More than it can add, so they cannot pile up. */
const MOST_SWEPT = 4000;

/** Rows outlive their time by this much anyway. */
const LEAST_STEP = 1000;
/** A window that is further ahead is moved, and not waited for. */
const LONGEST_WINDOWS = 62 * 86_400_000;

/** All the SQL. Every method but `begin` counts on a transaction that has begun. */
export class SqliteTables implements Tables {
  clock: StoredClock = { now: 0, ahead: 0 };
  readonly #db: Database;
  readonly #source = new Clock();
  /** What stands for each long key that this transaction has used. */
  readonly #shortKeys = new Map<string, string>();
  #sweepAt = -Infinity;

  constructor(db: Database) {
    this.#db = db;
  }

  /** Makes the tables if need be, checks their format and moves the clock on. */
  begin(): void {
    const db = this.#db;
    this.#shortKeys.clear();
    const isThere = db.rows("SELECT 1 FROM sqlite_master WHERE name = 'paceline_meta'").length > 0;
    const [meta] = isThere ? db.rows<Record<string, unknown>>('SELECT * FROM paceline_meta') : [];
    if (!meta) db.exec(SCHEMA);
    else if (Number(meta.format) === 1) db.exec(FROM_FORMAT_1);
    else if (Number(meta.format) !== FORMAT) {
      throw new UnknownFormat(
        `the stored state has format ${meta.format} and this release reads format ${FORMAT}: upgrade paceline, or use another database`,
      );
    }
    this.clock = this.#source.advance({ now: Number(meta?.clock ?? 0), ahead: Number(meta?.ahead ?? 0) });
    const { now, ahead } = this.clock;
    db.run('UPDATE paceline_meta SET clock = ?, ahead = ?', now, ahead);
    // After a step back, a window on the wall clock ends that much later by the database's.
    const step = Math.min(ahead - Number(meta?.ahead ?? ahead), LONGEST_WINDOWS);
    if (step > LEAST_STEP) db.run('UPDATE paceline_state SET expires = expires + ?', step);
    if (now < this.#sweepAt) return;
    const expired = db.rows<{ key: string }>(
      'SELECT key FROM paceline_state WHERE expires < ? LIMIT ?',
      now,
      MOST_SWEPT,
    );
    for (const { key } of expired) this.remove(key);
    this.#sweepAt = expired.length < MOST_SWEPT ? now + 100 : now;
  }

  read<State>(key: string): State | undefined {
    const [row] = this.#db.rows<{ state: string; expires: number }>(
      'SELECT state, expires FROM paceline_state WHERE key = ?',
      key,
    );
    if (row && row.expires >= this.clock.now) return JSON.parse(row.state);
    if (row) this.remove(key);
    return undefined;
  }

  write(key: string, state: unknown, expires: number, freed = 0): void {
    const time = expiryOf(expires, this.clock);
    this.#db.run('INSERT OR REPLACE INTO paceline_state VALUES (?, ?, ?, ?)', key, encode(state), time, freed);
  }

  remove(key: string): void {
    this.#db.run('DELETE FROM paceline_state WHERE key = ?', key);
    this.#db.run('DELETE FROM paceline_held WHERE key = ?', this.#short(key));
    if (this.#shortKeys.delete(key)) this.#db.run('DELETE FROM paceline_long_keys WHERE key = ?', key);
  }

  freedSince(time: number, prefix: string): string[] {
    const rows = this.#db.rows<{ key: string }>('SELECT key FROM paceline_state WHERE freed >= ?', time);
    return rows.map(({ key }) => key).filter((key) => key.startsWith(prefix));
  }

  held(key: string, id: string): HeldRow | undefined {
    return this.#db.rows<HeldRow>(
      'SELECT id, amount, deadline FROM paceline_held WHERE key = ? AND id = ?',
      this.#short(key),
      id,
    )[0];
  }

  due(key: string, time: number): HeldRow[] {
    const sql = 'SELECT id, amount, deadline FROM paceline_held WHERE key = ? AND deadline <= ? ORDER BY deadline';
    return this.#db.rows(sql, this.#short(key), time);
  }

  hold(key: string, { id, amount, deadline }: HeldRow): void {
    this.#db.run('INSERT OR REPLACE INTO paceline_held VALUES (?, ?, ?, ?)', this.#short(key), id, amount, deadline);
  }

  unhold(key: string, id: string): void {
    this.#db.run('DELETE FROM paceline_held WHERE key = ? AND id = ?', this.#short(key), id);
  }

  #short(key: string): string {
    const known = key.length <= LONGEST_KEY ? key : this.#shortKeys.get(key);
    if (known) return known;
    this.#db.run('INSERT OR IGNORE INTO paceline_long_keys (key) VALUES (?)', key);
    const [{ id }] = this.#db.rows<{ id: number }>('SELECT id FROM paceline_long_keys WHERE key = ?', key);
    this.#shortKeys.set(key, `#${id}`);
    return `#${id}`;
  }
}
