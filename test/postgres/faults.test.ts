import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import pg from 'pg';
import postgres from 'postgres';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { SharedLimitsError, sharedLimits } from '../../src/postgres/index.js';
import { startChild } from '../support/children.js';
import { countFree } from '../support/count-free.js';
import { runFleet } from '../support/fleet.js';
import { addressOf, newPool, startPgbouncer, startPostgres } from '../support/postgres.js';
import { eventually, isMissing } from '../support/programs.js';
import { busiestWindow, watchDrift } from '../support/windows.js';

const perHour = (limit) => [slidingWindow({ limit, interval: '1h' })];

test.each([
  [undefined, /client must be a Pool of pg, the sql function of postgres.js, or a PGlite/],
  ['postgres://127.0.0.1/db', /client must be a Pool/],
  [new pg.Client(), /not a single Client/],
])('a client of the wrong shape is refused (%#)', (client, message) => {
  expect(() => sharedLimits({ client, name: 'a' })).toThrow(message);
});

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
    onTestFinished(() => client.end());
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
      const [create, grant] = migration.split('GRANT');
      await owner.query(create);
      await expect(queue.take()).rejects.toThrow('permission denied for table paceline_limits');
      await owner.query(`GRANT${grant.replace('your_role', user)}`);
      expect(await countFree(queue)).toBe(2);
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
    expect(errors[0].message).toMatch(/a pool of their own|no answer within/);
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
