import { reasonOf } from '../shared/errors.js';
import type { LimitStorage } from '../shared/storage/limit-storage.js';
import type { Query, Transact } from './client.js';

/** The same as the migration in docs/postgres.md. */
const SCHEMA = [
  'CREATE TABLE IF NOT EXISTS paceline_limits (key text COLLATE "C" PRIMARY KEY, value text NOT NULL, expires bigint NOT NULL)',
  'CREATE INDEX IF NOT EXISTS paceline_limits_expires ON paceline_limits (expires)',
];

/**
 * A row that is missing cannot be locked, so the lock is an advisory one. The idle timeout takes it from a process that
 * is frozen, before the others have given up waiting.
 */
const LOCK = `SELECT set_config('lock_timeout', $1::text, true), set_config('idle_in_transaction_session_timeout', $2::text, true),
  pg_advisory_xact_lock(hashtextextended($3::text, 0))`;

/** A statement of its own: what the locking one reads, rows and clock alike, is from before its wait. */
const READ = `SELECT json_build_array(extract(epoch FROM clock_timestamp()) * 1000, (
  SELECT json_object_agg(key, value) FROM paceline_limits WHERE key = ANY (string_to_array($1::text, ' '))
))::text AS result`;

const WRITE = `WITH given AS (SELECT * FROM json_to_recordset($1::text::json) AS given (key text, value text, expires bigint)),
  gone AS (DELETE FROM paceline_limits WHERE key = ANY (ARRAY(SELECT key FROM given WHERE value IS NULL)))
  INSERT INTO paceline_limits (key, value, expires) SELECT * FROM given WHERE value IS NOT NULL
  ON CONFLICT (key) DO UPDATE SET value = excluded.value, expires = excluded.expires`;

/** More than one transaction can add, so expired rows cannot pile up. */
const MOST_SWEPT = 4000;

/** It waits for no row, so it cannot deadlock with the transactions of other names. */
const SWEEP = `WITH gone AS (DELETE FROM paceline_limits WHERE key = ANY (ARRAY(
  SELECT key FROM paceline_limits WHERE expires < $1::text::bigint ORDER BY expires LIMIT ${MOST_SWEPT} FOR UPDATE SKIP LOCKED
)) RETURNING 1) SELECT count(*)::text AS result FROM gone`;

/** Expiries are rounded up to this, so that most updates leave the index alone. Rows are swept as often. */
const SECOND = 1000;

const NO_TABLE = '42P01';

const codeOf = (error: unknown): string => String(Object(error).code);

/** A missing right, login, database or schema; a table of another shape; a replica. */
export function isWrongSetUp(error: unknown): boolean {
  return /^(42|28|3D|3F|25006)/.test(codeOf(error));
}

/** One table of keys and values. All transactions of one name take one lock. */
export class PostgresStorage implements LimitStorage {
  readonly #transact: Transact;
  readonly #timeout: number;
  #sweptAt = -Infinity;

  /** `timeout` bounds the server's waits for a lock and for a frozen process. 0 is none. */
  constructor(transact: Transact, timeout: number) {
    this.#transact = transact;
    this.#timeout = timeout;
  }

  async transact(keys: string[], change: Parameters<LimitStorage['transact']>[1]): Promise<void> {
    const attempt = (): Promise<unknown> => this.#transact((query) => this.#change(query, keys, change));
    try {
      await attempt();
    } catch (error) {
      if (codeOf(error) !== NO_TABLE) throw error;
      // Another process may make it meanwhile, so this failure counts only if the table is still missing.
      const failure = await this.#createTable();
      await attempt().catch((again) => Promise.reject((codeOf(again) === NO_TABLE && failure) || again));
    }
  }

  async #change(query: Query, keys: string[], change: Parameters<LimitStorage['transact']>[1]): Promise<void> {
    await this.#lock(query, keys[0]);
    const [{ result }] = await query(READ, [keys.join(' ')]);
    const [now, found]: [number, Record<string, string> | null] = JSON.parse(result as string);
    const values = keys.map((key) => found?.[key]);
    const rows = change(values, now).map(({ key, value, expiresAt }) => ({
      key,
      value,
      expires: Math.ceil(expiresAt / SECOND) * SECOND,
    }));
    await query(WRITE, [JSON.stringify(rows)]);
    if (Math.abs(now - this.#sweptAt) < SECOND) return;
    const [swept] = await query(SWEEP, [`${Math.floor(now)}`]);
    if (Number(swept.result) < MOST_SWEPT) this.#sweptAt = now;
  }

  #lock(query: Query, name: string): Promise<unknown> {
    return query(LOCK, [`${Math.ceil(this.#timeout)}`, `${Math.ceil(0.6 * this.#timeout)}`, name]);
  }

  /** Gives the error, if it fails. */
  async #createTable(): Promise<Error | undefined> {
    try {
      await this.#transact(async (query) => {
        // Without a lock, `IF NOT EXISTS` fails when several processes start together.
        await this.#lock(query, 'paceline_limits');
        for (const statement of SCHEMA) await query(statement);
      });
      return undefined;
    } catch (cause) {
      const message = `the table paceline_limits is missing and could not be made (${reasonOf(cause)}). Make it in a migration`;
      return Object.assign(new Error(message, { cause }), { code: codeOf(cause) });
    }
  }
}
