import Database from 'libsql';
import { expect, test } from 'vitest';
import { concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { sharedLimits } from '../../src/shared/index.js';
import * as sqlite from '../../src/sqlite/index.js';
import { mapStorage } from '../storage/support.js';

const LONG = 'é'.repeat(20_000);
/** As it is stored, with its escapes. */
const STORED_LENGTH = 5 * LONG.length;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const perKey = () => [slidingWindow({ limit: 1000, interval: '1h' }), concurrency(1000)];

function countingStorage() {
  const map = mapStorage();
  const storage = {
    written: 0,
    transact: (keys, change) =>
      map.transact(keys, (values) => {
        const writes = change(values);
        for (const { value = '' } of writes) storage.written += value.length;
        return writes;
      }),
  };
  return storage;
}

test('a storage gets a long key only by its hash', async () => {
  const storage = countingStorage();
  const queue = createQueue({ perKey, shared: sharedLimits({ storage, name: 'api', timeout: '5s' }) });
  await queue.pushAll(
    times(
      100,
      () =>
        ({ setCost }) =>
          setCost(2),
    ),
    { key: LONG },
  );
  await queue.close();
  expect(storage.written).toBeLessThan(STORED_LENGTH);
});

test('SQLite does not store a long key for each task', async () => {
  const db = new Database(':memory:');
  const queue = createQueue({
    perKey,
    maxTransit: '1m',
    shared: sqlite.sharedLimits({ db, name: 'api', timeout: '5s' }),
  });
  const permits = await Promise.all(times(100, () => queue.acquire({ key: LONG })));
  expect((await queue.usage({ key: LONG })).map(({ remaining }) => remaining)).toEqual([900, 900]);
  expect(db.prepare('PRAGMA page_count').get().page_count * 4096).toBeLessThan(20 * STORED_LENGTH);
  for (const permit of permits) permit.release();
  await queue.close();
});

test('a start under a full cap writes at most twice as much at ten times the cap', async () => {
  const written = [];
  for (const cap of [100, 1000]) {
    const storage = countingStorage();
    const queue = createQueue({
      limits: [concurrency(cap)],
      shared: sharedLimits({ storage, name: 'api', lease: '1h' }),
    });
    const permits = await Promise.all(times(cap, () => queue.acquire()));
    await queue.usage();
    storage.written = 0;
    for (let count = 0; count < 20; count++) {
      permits.shift().release();
      permits.push(await queue.acquire());
    }
    written.push(storage.written);
    await expect(queue.take({ maxWait: 0 })).rejects.toThrow('could not start');
    for (const permit of permits) permit.release();
    await queue.close();
  }
  expect(written[1]).toBeLessThan(2 * written[0]);
});
