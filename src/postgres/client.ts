// Hides which client it is. Statements are unnamed and nothing is set for a session, so a pooler may be in between.
import { invalid } from '../checks.js';
import { codeOf, READ_ONLY } from './errors.js';

/** What is used of pg's `Pool`, of postgres.js and of PGlite. */
export type PostgresClient =
  | { connect(): PromiseLike<unknown>; query: unknown }
  | { begin: unknown; unsafe: unknown }
  | { transaction: unknown; query: unknown };

/** Runs one statement, whose values are all text, and gives the text in its first row and column. */
export type Query = (sql: string, values?: string[]) => Promise<string | undefined>;

type Work = (query: Query) => Promise<void>;

export interface Transactions {
  /** Runs the work at read committed, where a statement sees all that was committed before it began. */
  run(work: Work, timeout: number): Promise<unknown>;
  whySilent?(): string | undefined;
}

type Rows = Record<string, string | null>[];

interface Queryable {
  query(sql: string, values?: string[]): Promise<{ rows: Rows }>;
}

interface PoolConnection extends Queryable {
  release(destroy?: boolean): void;
  on?(event: 'error', listener: () => void): void;
  off?(event: 'error', listener: () => void): void;
}

interface Sql {
  unsafe(sql: string, values?: string[]): Promise<Rows>;
}

interface AnyClient {
  connect(): Promise<PoolConnection>;
  begin(options: string, work: (sql: Sql) => Promise<void>): Promise<unknown>;
  transaction(work: (transaction: Queryable) => Promise<void>): Promise<unknown>;
}

const ISOLATION = 'isolation level read committed';

/** By its place and not by its name, which postgres.js may have transformed. */
const firstOf = ([row = {}]: Rows): string | undefined => Object.values(row)[0] ?? undefined;

const queryOn =
  (queryable: Queryable): Query =>
  async (sql, values) =>
    firstOf((await queryable.query(sql, values)).rows);

async function onConnection(connection: PoolConnection, work: Work, timeout: number): Promise<void> {
  if (typeof connection?.release !== 'function')
    throw new TypeError("the client's connect() gave no connection of a pool");
  // Without a listener, a connection that the server ends between two statements would end the process.
  const ignore = (): void => {};
  connection.on?.('error', ignore);
  let isReleased = false;
  const release = (isBroken: boolean): void => {
    if (!isReleased) connection.release(isBroken);
    if (!isBroken) connection.off?.('error', ignore);
    isReleased = true;
  };
  const query: Query = (sql, values) => {
    // A connection that has gone silent would be lost to the pool.
    const timer = setTimeout(() => release(true), 2 * timeout);
    return queryOn(connection)(sql, values).finally(() => clearTimeout(timer));
  };
  try {
    await query(`BEGIN ${ISOLATION}`);
    await work(query);
    await query('COMMIT');
    release(false);
  } catch (error) {
    // After a failover, only a new connection can reach the new primary.
    await query('ROLLBACK').then(
      () => release(codeOf(error) === READ_ONLY),
      () => release(true),
    );
    throw error;
  }
}

function onPool(pool: AnyClient): Transactions {
  let waiting = 0;
  return {
    async run(work, timeout) {
      waiting++;
      const connecting = (async () => pool.connect())();
      await onConnection(await connecting.finally(() => waiting--), work, timeout);
    },
    whySilent: () =>
      waiting > 0
        ? ': the pool gave no connection. If your tasks hold them all, give the limits a pool of their own'
        : undefined,
  };
}

async function onPostgresJs(client: AnyClient, work: Work): Promise<void> {
  let readOnly: unknown;
  try {
    await client.begin(ISOLATION, async (sql) => {
      try {
        await work(async (text, values) => firstOf(await sql.unsafe(text, values)));
      } catch (error) {
        if (codeOf(error) !== READ_ONLY) throw error;
        readOnly = error;
        // postgres.js cannot be told to drop one connection, so the session ends itself.
        await sql.unsafe('ROLLBACK; SELECT pg_terminate_backend(pg_backend_pid())').catch(() => {});
        throw error;
      }
    });
  } catch (error) {
    throw readOnly ?? error;
  }
}

const hasMethods = (value: unknown, ...methods: string[]): boolean =>
  methods.every((method) => typeof Object(value)[method] === 'function');

export const isPGlite = (value: unknown): boolean => hasMethods(value, 'transaction', 'query', 'exec');

const OWN_POOL = 'Give a new Pool of pg with the same connection string';

/** Each library that users have on top of a client, with a method that tells it, and what to give instead. */
const LIBRARIES = [
  ['Drizzle', '$with', 'Give db.$client'],
  ['Kysely', 'selectFrom', 'Give the Pool that its PostgresDialect has'],
  ['Knex', 'queryBuilder', OWN_POOL],
  ['Sequelize', 'getQueryInterface', OWN_POOL],
  ['TypeORM', 'createQueryRunner', OWN_POOL],
  ['Prisma', '$queryRaw', OWN_POOL],
];

/** Checks a client. */
export function transactionsOn(value: unknown, name: string): Transactions {
  const client = value as AnyClient;
  const takes = 'a Pool of pg, the sql function of postgres.js, or a PGlite';
  const [library, , advice] = LIBRARIES.find(([, method]) => hasMethods(value, method)) ?? [];
  if (library) throw new TypeError(`${name} must be ${takes}, and not an object of ${library}. ${advice}`);
  if (hasMethods(value, 'begin', 'unsafe')) return { run: (work) => onPostgresJs(client, work) };
  if (isPGlite(value)) return { run: (work) => client.transaction((each) => work(queryOn(each))) };
  // Your own queries on a single connection would land inside its transactions.
  if (hasMethods(value, 'connect', 'escapeLiteral'))
    throw new TypeError(`${name} must be a Pool of pg, and not a single Client`);
  if (hasMethods(value, 'connect', 'query')) return onPool(client);
  throw invalid(name, takes, value);
}
