import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Database from 'libsql';
import { describe, expect, onTestFinished, test } from 'vitest';
import { batch, concurrency, createQueue, fixedWindow, slidingWindow } from '../../src/index.js';
import { SharedLimitsError, sharedLimits } from '../../src/sqlite/index.js';
import { startChild } from '../support/children.js';
import { countFree } from '../support/count-free.js';
import { clock, finish, useFakeClock } from '../support/fake-clock.js';
import { MEMBER, runFleet } from '../support/fleet.js';
import { eventually } from '../support/programs.js';
import { busiestWindow } from '../support/windows.js';

const HOUR = 3_600_000;
const perHour = (limit, unit = undefined) => slidingWindow({ limit, interval: '1h', unit });
const on = (db, options, sharing = {}) =>
  createQueue({ ...options, shared: sharedLimits({ db, name: 'api', ...sharing }) });

function newFile() {
  const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'limits.db');
}

describe('real processes', () => {
  test('four runs, two of them killed, share a quota of 25', async () => {
    const [file, sent] = [newFile(), []];
    for (const isKilled of [true, true, false, false]) {
      const run = startChild(new URL('./cron-run.js', import.meta.url), { file, isKilled });
      await run.exited;
      sent.push(run.messages.length);
    }
    expect(sent).toEqual([10, 10, 5, 0]);
  });

  test('four that open a new file at once never start more than 50 in 500 ms, and none starves', async () => {
    const starts = await runFleet({ file: newFile(), name: 'fleet', rate: { limit: 50, interval: 500 }, tasks: 125 });
    const all = starts.flat().sort((a, b) => a - b);
    expect([all.length, busiestWindow(all, 500)]).toEqual([500, 50]);
    for (const own of starts) expect(own[0]).toBeLessThan(all[250]);
  });

  test('one that is killed loses its slot by its lease', async () => {
    const file = newFile();
    const holder = startChild(MEMBER, { file, name: 'api', lease: 1000 });
    onTestFinished(holder.kill);
    await eventually(() => holder.messages.length > 0);
    const queue = on(new Database(file), { limits: [concurrency(1)] });
    await expect(queue.take({ maxWait: 1500 })).rejects.toThrow('could not start');
    holder.kill();
    await queue.take();
  });
});

describe('a database that cannot be used', () => {
  const troubles = {
    locked(file) {
      const other = new Database(file);
      other.exec('BEGIN EXCLUSIVE');
      onTestFinished(() => other.close());
      return new Database(file, { timeout: 5000 });
    },
    readonly: (file) => withPragma(file, 'query_only = 1'),
    full: (file) => withPragma(file, 'max_page_count = 1'),
    'not a database'(file) {
      writeFileSync(file, 'x'.repeat(5000));
      return new Database(file);
    },
  };
  function withPragma(file, pragma) {
    const db = new Database(file);
    db.exec(`PRAGMA ${pragma}`);
    return db;
  }

  test.each(Object.keys(troubles))('and says %j gets whenDown and a clear error', async (words) => {
    const db = troubles[words](newFile());
    const errors = [];
    const [rejecting, sharing] = ['reject', { share: 2 }].map((whenDown) =>
      on(db, { limits: [perHour(4)] }, { whenDown, timeout: 200 }).on('error', (error) => errors.push(error)),
    );
    await expect(rejecting.take()).rejects.toThrow(words);
    await sharing.take();
    expect([1 + (await countFree(sharing)), errors]).toEqual([2, Array(2).fill(expect.any(SharedLimitsError))]);
  });

  test("a lock, or the user's own transaction, is waited out on timers, and the user's setting is kept", async () => {
    const file = newFile();
    const [db, other] = [new Database(file, { timeout: 5000 }), new Database(file)];
    for (const locker of [other, db]) {
      locker.exec('BEGIN EXCLUSIVE');
      // This would never run if the wait blocked the event loop.
      setTimeout(() => locker.exec('COMMIT'), 50);
      expect(await on(db, { limits: [perHour(5)] }, { whenDown: 'reject', timeout: '4s' }).take()).toBeGreaterThan(40);
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
    expect(db.prepare('PRAGMA busy_timeout').all()).toEqual([{ timeout: 5000 }]);
  });

  test('an unknown format is named and left as it is, whatever whenDown says', async () => {
    const file = newFile();
    const db = new Database(file);
    db.exec('CREATE TABLE paceline_meta (format); INSERT INTO paceline_meta VALUES (3)');
    const before = readFileSync(file);
    const queue = on(db, { limits: [perHour(5)] }, { whenDown: { share: 1 } }).on('error', () => {});
    await expect(queue.take()).rejects.toThrow('has format 3 and this release reads format 2');
    expect(readFileSync(file).equals(before)).toBe(true);
  });

  test('a handle of another shape is refused with the cause', async () => {
    expect(() => sharedLimits({ db: 'limits.db', name: 'a' })).toThrow('db must be a database of node:sqlite');
    const queue = on({ exec: async () => {}, prepare: async () => ({}) }, {}).on('error', () => {});
    await expect(queue.take()).rejects.toThrow('must be synchronous');
  });
});

describe('on a fake clock', () => {
  useFakeClock();
  const waitOf = (queue) => queue.take({ maxWait: 0 }).catch((error) => error.retryAfterMs);

  test('a wall clock that steps back grants nothing, nor does its correction', async () => {
    clock.setSystemTime(100 * HOUR);
    const db = new Database(':memory:');
    const newRun = () => on(db, { limits: [perHour(2)] });
    await countFree(newRun());
    const waits = [];
    for (const time of [90 * HOUR, 90.25 * HOUR, 100.25 * HOUR, 101 * HOUR]) {
      clock.setSystemTime(time);
      waits.push((await waitOf(newRun())) / HOUR);
    }
    expect(waits).toEqual([1, 0.75, 0.75, 0]);
  });

  test('a window on the clock goes by the wall clock after a step back', async () => {
    clock.setSystemTime(30 * HOUR);
    const db = new Database(':memory:');
    const daily = () => on(db, { limits: [fixedWindow({ limit: 2, interval: '1d', align: 'clock' })] });
    await countFree(daily());
    clock.setSystemTime(28 * HOUR);
    expect(await waitOf(daily())).toBe(20 * HOUR);
  });

  test("keys that have run out leave no rows, a long log stays small, and the user's tables are left alone", async () => {
    const db = new Database(':memory:');
    db.exec('CREATE TABLE own (n); INSERT INTO own VALUES (1)');
    const queue = on(db, { limits: [perHour(1e6)], perKey: () => [slidingWindow({ limit: 1, interval: 1000 })] });
    for (let key = 0; key < 2000; key++) {
      await queue.take({ key });
      clock.tick(1000);
    }
    const [{ count, longest }] = db
      .prepare('SELECT count(*) AS count, max(length(state)) AS longest FROM paceline_state')
      .all();
    expect([count < 10, longest < 5000, db.prepare('SELECT * FROM own').all()]).toEqual([true, true, [{ n: 1 }]]);
  });

  test('opens state of format 1 with a long key, whose slots come back when their leases end', async () => {
    const key = 'k'.repeat(300);
    const db = new Database(':memory:');
    const dump = readFileSync(new URL('./format-1.sql', import.meta.url), 'utf8');
    db.exec(dump.replaceAll('{concurrency}:queue', `{concurrency}:key:${key}`));
    clock.setSystemTime(1000 * HOUR);
    const queue = on(db, { perKey: () => [concurrency(4)] }, { name: 'concurrency' });
    const left = async () => (await queue.usage({ key }))[0].remaining;
    expect(await left()).toBe(1);
    await clock.tickAsync(10_100);
    expect([await left(), db.prepare('SELECT format FROM paceline_meta').get().format]).toEqual([4, 2]);
  });

  test('opens state of format 1', async () => {
    const db = new Database(':memory:');
    db.exec(readFileSync(new URL('./format-1.sql', import.meta.url), 'utf8'));
    clock.setSystemTime(1000 * HOUR);
    const left = {};
    for (const kind of ['slidingWindow', 'weightedWindow', 'fixedWindow', 'tokenBucket', 'spacing', 'concurrency']) {
      const make = (await import('../../src/index.js'))[kind];
      const queue = on(
        db,
        { limits: [make(kind === 'concurrency' ? 3 : { limit: 10, interval: '1h' })] },
        { name: kind },
      );
      left[kind] = await countFree(queue);
    }
    left.held = await countFree(on(db, {}, { name: 'held' }));
    expect(left).toEqual({
      slidingWindow: 7,
      weightedWindow: 7,
      fixedWindow: 7,
      tokenBucket: 7,
      spacing: 0,
      concurrency: 0,
      held: 0,
    });
  });

  test('a batch is charged what it holds when it starts', async () => {
    const db = new Database(':memory:');
    const limits = () => [slidingWindow({ limit: 1, interval: 100 }), perHour(100, 'tokens')];
    const sizes = [];
    const add = batch(on(db, { limits: limits() }), (items) => sizes.push(items.length) && items, {
      cost: () => ({ tokens: 10 }),
    });
    for (let item = 0; item < 7; item++) await clock.tickAsync(30, add(item));
    await finish(Promise.resolve());
    expect([sizes, await countFree(on(db, { limits: [perHour(100, 'tokens')] }), { cost: { tokens: 10 } })]).toEqual([
      [1, 3, 3],
      3,
    ]);
  });
});
