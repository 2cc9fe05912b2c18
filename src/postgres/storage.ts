import { reasonOf } from '../shared/errors.js';
import type { LimitStorage } from '../shared/storage/limit-storage.js';
import { now as clock } from '../time/clock.js';
import type { Query, Transactions } from './client.js';
import { codeOf, NO_TABLE } from './errors.js';
import { closeToPublic, create, locate } from './table.js';

type Change = Parameters<LimitStorage['transact']>[1];

/**
 * A row that is missing cannot be locked, so the lock is an advisory one. The idle timeout takes it from a process that
 * is frozen, before the others have given up waiting.
 */
const LOCK = `SELECT set_config('lock_timeout', $1::text, true), set_config('idle_in_transaction_session_timeout', $2::text, true),
  pg_advisory_xact_lock(hashtextextended($3::text, 0))`;

/** A statement of its own: what the locking one reads, rows and clock alike, is from before its wait. */
const read = (table: string): string => `SELECT json_build_array(extract(epoch FROM clock_timestamp()) * 1000, (
  SELECT json_object_agg(key, value) FROM ${table} WHERE key = ANY (string_to_array($1::text, ' '))
))::text`;

const write = (table: string): string =>
  `WITH given AS (SELECT * FROM json_to_recordset($1::text::json) AS given (key text, value text, expires bigint)),
  gone AS (DELETE FROM ${table} WHERE key = ANY (ARRAY(SELECT key FROM given WHERE value IS NULL)))
  INSERT INTO ${table} (key, value, expires) SELECT * FROM given WHERE value IS NOT NULL
  ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires`;

/** More than one transaction can add, so expired rows cannot pile up. */
const MOST_SWEPT = 4000;

/** Deletes expired rows. It waits for no row, so it cannot deadlock with the transactions of other names. */
const sweep = (table: string): string => `WITH gone AS (DELETE FROM ${table} WHERE key = ANY (ARRAY(
  SELECT key FROM ${table} WHERE expires < $1::text::bigint ORDER BY expires LIMIT ${MOST_SWEPT} FOR UPDATE SKIP LOCKED
)) RETURNING 1) SELECT count(*)::text FROM gone`;

/** Expiries are rounded up to this, so that most updates leave the index alone. Rows are swept at most as often. */
const SECOND = 1000;
/** A sweep keeps the lock for one more round trip, so at most one in so many transactions of a busy queue has one. */
const SWEEP_EVERY = 10;

/** One table of keys and values. All transactions of one name take one lock. */
export class PostgresStorage {
  readonly #transactions: Transactions;
  readonly #place: { schema?: string | undefined; table: string };
  /** The table's full name. It is settled by the first transaction that succeeds. */
  #table: string | undefined;
  #sweptAt = -Infinity;

  constructor(transactions: Transactions, place: { schema?: string | undefined; table: string }) {
    this.#transactions = transactions;
    this.#place = place;
  }

  /** `timeout` bounds the server's waits for a lock and for a frozen process. 0 is none. */
  async transact(keys: string[], change: Change, timeout: number): Promise<void> {
    const attempt = async (): Promise<void> => {
      let table = this.#table;
      await this.#transactions.run(async (query) => {
        table ??= await this.#open(query, timeout);
        await this.#change(query, table, keys, change, timeout);
      }, timeout);
      this.#table ??= table;
    };
    try {
      await attempt();
    } catch (error) {
      if (codeOf(error) !== NO_TABLE) throw error;
      // Another process may make it meanwhile, so this failure counts only if the table is still missing.
      const failure = await this.#createTable(timeout);
      await attempt().catch((again) => Promise.reject((codeOf(again) === NO_TABLE && failure) || again));
    }
  }

  async #open(query: Query, timeout: number): Promise<string> {
    const table = await this.#locate(query);
    await closeToPublic(query, table, () => this.#lockTable(query, timeout));
    return table;
  }

  async #locate(query: Query): Promise<string> {
    return this.#table ?? locate(query, this.#place.schema, this.#place.table);
  }

  async #change(query: Query, table: string, keys: string[], change: Change, timeout: number): Promise<void> {
    const began = clock();
    await this.#lock(query, keys[0], timeout);
    const result = await query(read(table), [keys.join(' ')]);
    const [now, found]: [number, Record<string, string> | null] = JSON.parse(result as string);
    const values = keys.map((key) => found?.[key]);
    const rows = change(values, now).map(({ key, value, expiresAt }) => ({
      key,
      value,
      expires: Math.ceil(expiresAt / SECOND) * SECOND,
    }));
    if (rows.length === 0) return;
    await query(write(table), [JSON.stringify(rows)]);
    if (Math.abs(now - this.#sweptAt) < Math.max(SECOND, SWEEP_EVERY * (clock() - began))) return;
    if (Number(await query(sweep(table), [`${Math.floor(now)}`])) < MOST_SWEPT) this.#sweptAt = now;
  }

  #lock(query: Query, name: string, timeout: number): Promise<unknown> {
    return query(LOCK, [`${Math.ceil(timeout)}`, `${Math.ceil(0.6 * timeout)}`, name]);
  }

  /** Without it, a change to the table itself fails when several processes start together. */
  #lockTable(query: Query, timeout: number): Promise<unknown> {
    return this.#lock(query, 'paceline_limits', timeout);
  }

  /** Gives the error, if it fails. */
  async #createTable(timeout: number): Promise<Error | undefined> {
    try {
      await this.#transactions.run(async (query) => {
        await this.#lockTable(query, timeout);
        await create(query, await this.#locate(query));
      }, timeout);
      return undefined;
    } catch (cause) {
      const message = `the table ${this.#place.table} is missing and could not be made (${reasonOf(cause)}). Make it in a migration`;
      return Object.assign(new Error(message, { cause }), { code: codeOf(cause) });
    }
  }
}
