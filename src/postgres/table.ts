// Finds the table, or makes it.
import { invalid } from '../checks.js';
import type { Query } from './client.js';

/** PostgreSQL cuts a name off after so many bytes. */
const LONGEST_NAME = 63;

/** Checks the name of a schema or a table. */
export function identifier(value: unknown, name: string): string {
  const isName = typeof value === 'string' && /^[^\0."]+$/.test(value) && value.trim() === value;
  if (isName && new Blob([value]).size <= LONGEST_NAME) return value;
  throw invalid(
    name,
    `one name of at most ${LONGEST_NAME} bytes, with no dot or quote: give schema and table apart`,
    value,
  );
}

/** The table's full name, if the search path leads to it. */
const FIND = `SELECT format('%s.%I', relnamespace::regnamespace, relname) FROM pg_class WHERE oid = to_regclass($1::text)`;

/**
 * Whether the table exists. The catalog is read afresh, since the session's cache may not yet know a table that another
 * process has just made.
 */
const EXISTS = `SELECT 'yes' FROM pg_class WHERE ARRAY[(SELECT nspname FROM pg_namespace WHERE oid = relnamespace), relname]::text[] = parse_ident($1::text)`;

/** The first of these schemas in which the role may make a table. */
const HOME = `SELECT quote_ident(nspname) FROM pg_namespace, unnest(ARRAY[current_schema(), 'public', $1::text]) WITH ORDINALITY AS given (name, place)
  WHERE nspname = name AND nspname !~ '^pg_' ORDER BY has_schema_privilege(oid, 'CREATE') DESC, place LIMIT 1`;

/** The roles beside the owner that have a right on the table. */
const GRANTEES = `SELECT string_agg(DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
  FROM pg_class, aclexplode(relacl) WHERE oid = to_regclass($1::text) AND grantee <> relowner`;

/** Of those, the ones as which Supabase serves the public, if this role may take their rights away. */
const PUBLIC_GRANTEES = `${GRANTEES} AND grantee::regrole::text IN ('anon', 'authenticated') AND pg_has_role(relowner, 'USAGE')`;

/**
 * The table's full name, whether or not it is there. A program may switch its `search_path` from tenant to tenant, so a new
 * table goes where the connection's own path leads, which is the same in every process.
 */
export async function locate(query: Query, schema: string | undefined, table: string): Promise<string> {
  if (schema !== undefined) return `"${schema}"."${table}"`;
  const found = await query(FIND, [`"${table}"`]);
  if (found) return found;
  const present = await query('SELECT current_schema()::text');
  await query('SET LOCAL search_path TO DEFAULT');
  return (await query(FIND, [`"${table}"`])) ?? `${(await query(HOME, [present ?? ''])) ?? 'public'}."${table}"`;
}

/** Does what the migration in docs/postgres.md does, unless the table is there. */
export async function create(query: Query, table: string): Promise<void> {
  if (await query(EXISTS, [table])) return;
  await query(`CREATE TABLE ${table} (key text COLLATE "C" PRIMARY KEY, value text NOT NULL, expires bigint NOT NULL)`);
  await query(`CREATE INDEX ON ${table} (expires)`);
  await revoke(query, table, GRANTEES);
}

/** A table that was made with Supabase's default grants is open to anyone. */
export async function closeToPublic(query: Query, table: string, lock: () => Promise<unknown>): Promise<void> {
  if (!(await query(PUBLIC_GRANTEES, [table]))) return;
  await lock();
  await revoke(query, table, PUBLIC_GRANTEES);
}

async function revoke(query: Query, table: string, grantees: string): Promise<void> {
  const roles = await query(grantees, [table]);
  if (roles) await query(`REVOKE ALL ON ${table} FROM ${roles}`);
}
