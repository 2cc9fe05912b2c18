import postgres from 'postgres';
import { afterAll, beforeAll, describe } from 'vitest';
import { addressOf, newPool, startPgbouncer, startPostgres } from '../support/postgres.js';
import { isMissing } from '../support/programs.js';
import { postgresContract } from './support.js';

describe.skipIf(isMissing('postgres') || isMissing('pgbouncer'))('on a real PostgreSQL', () => {
  let [server, bouncer, pool, sql] = [];
  beforeAll(async () => {
    server = await startPostgres();
    bouncer = await startPgbouncer(server.port);
    // The clients keep no timers of their own, which would be taken for the queue's.
    pool = newPool(bouncer.port, { idleTimeoutMillis: 0 });
    sql = postgres({ ...addressOf(server.port), max: 1, max_lifetime: null, onnotice() {} });
    await pool.query('ALTER ROLE postgres SET synchronous_commit = off');
    await Promise.all([1, 2, 3, 4].map(() => pool.query('SET synchronous_commit = off; SELECT pg_sleep(0.05)')));
  });
  afterAll(async () => {
    await Promise.all([pool.end(), sql.end()]);
    await Promise.all([bouncer.stop(), server.stop()]);
  });

  describe('with pg, behind PgBouncer', () =>
    postgresContract((around) => ({
      query() {},
      connect: () =>
        new Promise((resolve) =>
          around.transaction(async () => {
            const connection = await pool.connect();
            const query = (text, values) => connection.query(around.sql(text), values);
            connection.release(await new Promise((release) => resolve({ query, release })));
          }),
        ),
    })));

  describe('with postgres.js', () =>
    postgresContract((around) => ({
      unsafe() {},
      begin: (options, work) =>
        around.transaction(async () =>
          sql.begin(options, (each) => work({ unsafe: (text, values) => each.unsafe(around.sql(text), values) })),
        ),
    })));
});
