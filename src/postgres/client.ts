// Hides which client it is. Statements are unnamed and nothing is set for a session, so a pooler may be in between.
import { invalid } from '../checks.js';

/** What is used of pg's `Pool`, of postgres.js and of PGlite. */
export type PostgresClient =
  | { connect(): PromiseLike<unknown>; query: unknown }
  | { begin: unknown; unsafe: unknown }
  | { transaction: unknown; query: unknown };

/** Runs one statement, whose values are all text, and gives its rows. */
export type Query = (sql: string, values?: string[]) => Promise<Record<string, unknown>[]>;

/** Runs the work in a transaction at read committed, where a statement sees all that was committed before it began. */
export type Transact = (work: (query: Query) => Promise<void>) => Promise<unknown>;

interface Queryable {
  query(sql: string, values?: string[]): Promise<{ rows: Record<string, unknown>[] }>;
}

interface PoolConnection extends Queryable {
  release(destroy?: boolean): void;
  on?(event: 'error', listener: () => void): void;
  off?(event: 'error', listener: () => void): void;
}

interface AnyClient {
  connect(): Promise<PoolConnection>;
  begin(options: string, work: (sql: { unsafe: Query }) => Promise<void>): Promise<unknown>;
  transaction(work: (transaction: Queryable) => Promise<void>): Promise<unknown>;
}

const ISOLATION = 'isolation level read committed';

const queryOn =
  (queryable: Queryable): Query =>
  async (sql, values) =>
    (await queryable.query(sql, values)).rows;

/** A pool waits for a free connection without end. */
function checkOut(pool: AnyClient, ms: number): Promise<PoolConnection> {
  return new Promise((resolve, reject) => {
    let isLate = false;
    const connecting = pool.connect();
    const timer = setTimeout(() => {
      isLate = true;
      reject(
        new Error(
          'the pool gave no connection in time. If your tasks hold them all, give the limits a pool of their own',
        ),
      );
    }, ms);
    connecting
      .then((connection) => (isLate ? connection.release() : resolve(connection)))
      .catch(reject)
      .finally(() => clearTimeout(timer));
  });
}

async function onPool(pool: AnyClient, timeout: number, work: (query: Query) => Promise<void>): Promise<void> {
  const connection = await checkOut(pool, 0.9 * timeout);
  if (typeof connection?.release !== 'function')
    throw new TypeError("the client's connect() gave no connection of a pool");
  const query = queryOn(connection);
  // Without a listener, a connection that the server ends between two statements would end the process.
  const ignore = (): void => {};
  connection.on?.('error', ignore);
  let isReleased = false;
  const release = (isBroken: boolean): void => {
    if (!isReleased) connection.release(isBroken);
    if (!isBroken) connection.off?.('error', ignore);
    isReleased = true;
  };
  // A connection that has gone silent would be lost to the pool.
  const timer = setTimeout(() => release(true), 2 * timeout);
  try {
    await query(`BEGIN ${ISOLATION}`);
    await work(query);
    await query('COMMIT');
    release(false);
  } catch (error) {
    await query('ROLLBACK').then(
      () => release(false),
      () => release(true),
    );
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

const hasMethods = (value: unknown, ...methods: string[]): boolean =>
  methods.every((method) => typeof Object(value)[method] === 'function');

export const isPGlite = (value: unknown): boolean => hasMethods(value, 'transaction', 'query', 'exec');

/** Checks a client. */
export function transactionsOn(value: unknown, name: string, timeout: number): Transact {
  const client = value as AnyClient;
  if (hasMethods(value, 'begin', 'unsafe'))
    return (work) => client.begin(ISOLATION, (sql) => work((text, values) => sql.unsafe(text, values)));
  if (isPGlite(value)) return (work) => client.transaction((each) => work(queryOn(each)));
  // Your own queries on a single connection would land inside its transactions.
  if (hasMethods(value, 'connect', 'escapeLiteral'))
    throw new TypeError(`${name} must be a Pool of pg, and not a single Client`);
  if (hasMethods(value, 'connect', 'query')) return (work) => onPool(client, timeout, work);
  throw invalid(name, 'a Pool of pg, the sql function of postgres.js, or a PGlite', value);
}
