import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, expect, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/postgres/index.js';
import { countFree } from '../support/count-free.js';
import { postgresContract } from './support.js';

const thread = new Worker(new URL('pglite-thread.js', import.meta.url));
afterAll(() => thread.terminate());

async function query(sql, values = []) {
  thread.postMessage([sql, values]);
  const [{ rows, error }] = await once(thread, 'message');
  if (error) throw Object.assign(new Error(), error);
  return { rows };
}

let latest = Promise.resolve();
function inTransaction(work) {
  const run = () =>
    query('BEGIN')
      .then(work)
      .finally(() => query('COMMIT'));
  latest = latest.then(run, run);
  return latest;
}

postgresContract((around) => ({
  query() {},
  exec() {},
  transaction: (work) =>
    around.transaction(() => inTransaction(() => work({ query: (sql, values) => query(around.sql(sql), values) }))),
}));

test('two queues share a limit through a PGlite itself', async () => {
  const client = await PGlite.create();
  const [first, second] = [1, 2].map(() =>
    createQueue({
      limits: [slidingWindow({ limit: 5, interval: '1h' })],
      shared: sharedLimits({ client, name: 'api', timeout: '30s' }),
    }),
  );
  await first.take({ cost: 2 });
  expect(await countFree(second)).toBe(3);
  await Promise.all([first.close(), second.close()]);
  await client.close();
});
