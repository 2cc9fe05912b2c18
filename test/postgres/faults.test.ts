import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { drizzle } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import postgres from 'postgres';
import { Sequelize } from 'sequelize';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { SharedLimitsError, sharedLimits } from '../../src/postgres/index.js';
import { startChild } from '../support/children.js';
import { countFree } from '../support/count-free.js';
import { runFleet } from '../support/fleet.js';
import { addressOf, newPool, startPgbouncer, startPostgres } from '../support/postgres.js';
import { eventually, isMissing } from '../support/programs.js';
import { startRelay } from '../support/relay.js';
import { busiestWindow, watchDrift } from '../support/windows.js';

const perHour = (limit) => [slidingWindow({ limit, interval: '1h' })];

test.each([
  [undefined, /client must be a Pool of pg, the sql function of postgres.js, or a PGlite/],
  ['postgres://127.0.0.1/db', /client must be a Pool/],
  [new pg.Client(), /not a single Client/],
  [drizzle(new pg.Pool()), /not an object of Drizzle. Give db.\$client/],
  [new Kysely({ dialect: new PostgresDialect({ pool: new pg.Pool() }) }), /of Kysely. Give the Pool/],
  [knex({ client: 'pg' }), /of Knex. Give a new Pool/],
  [new Sequelize({ dialect: 'postgres' }), /of Sequelize. Give a new Pool/],
])('a client of the wrong shape is refused (%#)', (client, message) => {
  expect(() => sharedLimits({ client, name: 'a' })).toThrow(message);
});

test.each([{ table: 'app.limits' }, { table: '' }, { schema: 'x'.repeat(64) }, { schema: 5 }])(
  '%o is refused',
  (place) => {
    expect(() => sharedLimits({ client: new pg.Pool(), name: 'a', ...place })).toThrow('must be one name');
  },
);

describe.skipIf(isMissing('postgres') || isMissing('pgbouncer'))('on a real PostgreSQL', () => {
  let [server, admin] = [];
  beforeAll(async () => {
    server = await startPostgres();
    admin = newPool(server.port);
  });
  afterAll(() => admin.end().then(server.stop));

  const clients = {
    pg: (more = {}) => newPool(server.port, more),
    'postgres.js': (more = {}) => postgres({ ...addressOf(server.port, more), onnotice() {} }),
  };

  /** Gives a function that makes queues which stand for processes. */
  function fleet(client, name = randomUUID()) {
    const errors = [];
    onTestFinished(() => client.ended || client.end());
    const join = (options, sharing = {}) => {
      const queue = createQueue({ ...options, shared: sharedLimits({ client, name, timeout: '5s', ...sharing }) });
      onTestFinished(() => queue.close({ cancel: true }));
      return queue.on('error', (error) => errors.push(error));
    };
    return { join, errors, name };
  }

  async function newDatabase() {
    const database = `db${randomUUID().slice(0, 8)}`;
    await admin.query(`CREATE DATABASE ${database}`);
    return database;
  }

  test('four processes that start together behind PgBouncer, with clocks hours apart, never exceed 50 in 500 ms', async () => {
    const [bouncer, database, drift] = [await startPgbouncer(server.port), await newDatabase(), watchDrift()];
    onTestFinished(bouncer.stop);
    const rate = { limit: 50, interval: 500 };
    const starts = await runFleet({ postgres: addressOf(bouncer.port, { database }), name: 'fleet', rate, tasks: 75 });
    const all = starts.flat().sort((a, b) => a - b);
    expect([all.length, busiestWindow(all, 500 - drift(500))]).toEqual([300, 50]);
  });

  describe.each(Object.keys(clients))('with %s', (kind) => {
    test('ten queues make the table together, with no error', async () => {
      const { join, errors } = fleet(clients[kind]({ database: await newDatabase() }));
      await Promise.all(Array.from({ length: 10 }, () => join({ limits: perHour(12) }).take()));
      expect([await countFree(join({ limits: perHour(12) })), errors]).toEqual([2, []]);
    });

    test('names and keys stay apart, whatever their text', async () => {
      const long = 'ü'.repeat(5000);
      const texts = ['', ' ', "'; DROP TABLE paceline_limits; --", '"', '\0', '\ud800', 'null', `${long}a`, `${long}b`];
      const client = clients[kind]();
      const { join, name } = fleet(client);
      for (const suffix of ['\0', `${long}a`, `${long}b`]) {
        const queue = join({ perKey: () => perHour(1) }, { name: name + suffix });
        expect(await Promise.all(texts.map((key) => countFree(queue, { key })))).toEqual(texts.map(() => 1));
      }
    });

    test("a role that may not create the table is told so, and works after the manual's migration", async () => {
      const [database, user] = [await newDatabase(), `user${randomUUID().slice(0, 8)}`];
      const owner = newPool(server.port, { database });
      onTestFinished(() => owner.end());
      await owner.query(`CREATE ROLE ${user} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC`);
      const queue = fleet(clients[kind]({ database, user })).join({ limits: perHour(2) });
      await expect(queue.take()).rejects.toThrow(/paceline_limits is missing.*permission denied.*migration/);
      const [, migration] = /^```sql\n(.*?)^```/ms.exec(readFileSync('docs/postgres.md', 'utf8'));
      const [create, grant] = migration.split(/^GRANT/m);
      await owner.query(create);
      await expect(queue.take()).rejects.toThrow('permission denied for table paceline_limits');
      await owner.query(`GRANT${grant.replace('your_role', user)}`);
      expect(await countFree(queue)).toBe(2);
    });

    const run = (client, sql) => (client.unsafe ? client.unsafe(sql) : client.query(sql).then(({ rows }) => rows));
    const tablesOf = async (client) =>
      (
        await run(
          client,
          "SELECT schemaname || '.' || tablename AS name FROM pg_tables WHERE schemaname !~ '^(pg_|inf)' ORDER BY 1",
        )
      ).map(({ name }) => name);

    test('one name is one limit, whatever search_path each process first sees', async () => {
      const client = clients[kind]({ database: await newDatabase(), max: 1 });
      const { join } = fleet(client);
      const first = join({ limits: perHour(6) });
      for (const schema of ['one', 'two']) {
        await run(client, `CREATE SCHEMA ${schema}; SET search_path TO ${schema}`);
        for (const queue of [first, join({ limits: perHour(6) })]) await queue.take().then(queue.whenDrained);
      }
      expect([await countFree(first), await tablesOf(client)]).toEqual([2, ['public.paceline_limits']]);
    });

    test('schema and table say where it is, and a table on the search path goes on being used', async () => {
      const client = clients[kind]({ database: await newDatabase(), max: 1 });
      const { join } = fleet(client);
      const place = { schema: 'My App', table: "it's; limits" };
      await expect(join({}, place).take()).rejects.toThrow('schema "My App" does not exist');
      await run(client, 'CREATE SCHEMA "My App"');
      await join({ limits: perHour(3) }, place).take();
      await run(client, 'SET search_path TO "My App"');
      expect(await countFree(join({ limits: perHour(3) }, { table: place.table }))).toBe(2);
      expect(await tablesOf(client)).toEqual(["My App.it's; limits"]);
    });

    test.each(['the queue', "the manual's migration", 'an earlier release'])(
      'a table made by %s is closed to anon',
      async (maker) => {
        const database = await newDatabase();
        const client = clients[kind]({ database, max: 1 });
        await run(client, 'CREATE ROLE anon').catch(() => {});
        await run(client, 'ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon');
        const [, migration] = /^```sql\n(.*?)^```/ms.exec(readFileSync('docs/postgres.md', 'utf8'));
        const queue = fleet(client).join({ limits: perHour(2) });
        if (maker === 'an earlier release') await run(client, migration.split(';')[0]);
        if (maker.includes('migration')) await run(client, migration.replace('your_role', 'postgres'));
        else await queue.take().then(queue.whenDrained);
        await run(client, 'SET ROLE anon');
        await expect(run(client, 'SELECT * FROM paceline_limits')).rejects.toThrow('permission denied');
      },
    );

    test.each([true, false])('a connection that has become read-only is dropped (used before: %s)', async (wasUsed) => {
      const client = clients[kind]({ max: 1 });
      const { join, errors } = fleet(client);
      const queue = join({ limits: perHour(5) });
      if (wasUsed) await queue.take().then(queue.whenDrained);
      await run(client, 'SET default_transaction_read_only = on');
      await queue.take();
      expect(errors.map(({ message }) => /read-only/.test(message))).toEqual([true]);
    });

    test('tasks reject once the client is closed', async () => {
      const client = clients[kind]();
      const queue = fleet(client).join({ limits: perHour(5) });
      await queue.take().then(queue.whenDrained);
      await client.end();
      await expect(queue.take()).rejects.toThrow(/after calling end|CONNECTION_ENDED/);
    });

    test.each([
      [1, 60],
      [12, 10],
    ])('%d queues whose transactions take longer than the timeout get their turns', async (count, latency) => {
      const relay = await startRelay(server.port, latency);
      onTestFinished(relay.stop);
      const { join } = fleet(clients[kind]({ port: relay.port, max: count }));
      const queues = Array.from({ length: count }, () => join({ limits: perHour(100) }, { timeout: 100 }));
      await Promise.all(queues.map((queue) => queue.take()));
      expect((await queues[0].usage())[0].remaining).toBeLessThanOrEqual(100 - count);
    });

    test('each task runs once, in order, and no charge is lost, through a crash and a restart', async () => {
      const { join, errors } = fleet(clients[kind]());
      const [queue, ran] = [join({ limits: perHour(100), concurrency: 2 }), []];
      const all = queue.pushAll(Array.from({ length: 60 }, (_, n) => () => ran.push(n)));
      await eventually(() => ran.length >= 10);
      await server.crash();
      await eventually(() => errors.length > 0 || ran.length === 60);
      await server.restart();
      await all;
      await queue.close();
      expect(ran).toEqual(Array.from({ length: 60 }, (_, n) => n));
      expect((await join({ limits: perHour(100) }).usage())[0].remaining).toBe(40);
      for (const error of errors) expect(error).toBeInstanceOf(SharedLimitsError);
    });
  });

  test.each(['camel', 'pascal', 'kebab'])("postgres.js's %s transform changes nothing", async (style) => {
    const client = clients['postgres.js']({ database: await newDatabase(), transform: postgres[style] });
    expect(await countFree(fleet(client).join({ limits: perHour(3) }))).toBe(3);
  });

  test("Drizzle's $client works", async () => {
    expect(await countFree(fleet(drizzle(clients.pg()).$client).join({ limits: perHour(3) }))).toBe(3);
  });

  test.each(['killed', 'frozen'])('a process that is %s inside a transaction takes nothing with it', async (fate) => {
    const { join, name } = fleet(clients.pg());
    const child = startChild(new URL('in-transaction.js', import.meta.url), { port: server.port, name });
    onTestFinished(child.kill);
    await eventually(() => child.messages.length > 0);
    if (fate === 'killed') child.kill();
    expect(await countFree(join({ limits: perHour(5) }))).toBe(4);
  });

  test('a pool whose connections are all held is named as the cause, and the task runs once one is free', async () => {
    const pool = clients.pg({ max: 1 });
    const { join, errors } = fleet(pool);
    const connection = await pool.connect();
    const turn = join({ limits: perHour(1) }, { timeout: '2s' }).take();
    await eventually(() => errors.length > 0);
    connection.release();
    await turn;
    expect(errors[0].message).toMatch(/a pool of their own/);
  });

  test('expired rows go, whoever wrote them', async () => {
    const pool = clients.pg({ database: await newDatabase() });
    const { join } = fleet(pool);
    const gone = join({ perKey: () => [slidingWindow({ limit: 1, interval: 10 })] }, { name: 'gone' });
    await Promise.all(Array.from({ length: 300 }, (_, key) => gone.take({ key })));
    const count = async () =>
      (await pool.query("SELECT key FROM paceline_limits WHERE key LIKE '%{gone}:key%'")).rowCount;
    const other = join({});
    expect(await count()).toBeGreaterThan(0);
    await eventually(async () => (await other.take().then(count)) === 0);
  });
});
