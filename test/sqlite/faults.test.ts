import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Database from 'libsql';
import { describe, expect, onTestFinished, test } from 'vitest';
import { batch, calendarWindow, createQueue, fixedWindow, slidingWindow, tokenBucket } from '../../src/index.js';
import { sharedLimits } from '../../src/sqlite/index.js';
import { startChild } from '../support/children.js';
import { countFree } from '../support/count-free.js';
import { clock, finish, track, useFakeClock } from '../support/fake-clock.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const daily = (limit, unit = undefined) => slidingWindow({ limit, interval: '1d', unit });
const on = (db, options, sharing = {}) =>
  createQueue({ ...options, shared: sharedLimits({ db, name: 'api', ...sharing }) }).on('error', () => {});

function newFile() {
  const folder = mkdtempSync(join(tmpdir(), 'paceline-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, 'limits.db');
}

test('two busy processes on a slow disk make no outage for each other', async () => {
  const file = newFile();
  const runs = [1, 2].map(() => startChild(new URL('busy-run.js', import.meta.url), { file }));
  await Promise.all(runs.map(({ exited }) => exited));
  expect(runs.map(({ messages }) => messages)).toEqual([[{ rejected: 0 }], [{ rejected: 0 }]]);
});

test('a map over a query on the same file fails with advice, and does not hang', async () => {
  const file = newFile();
  const data = new Database(file);
  data.exec(
    'CREATE TABLE items AS WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n LIMIT 999) SELECT id FROM n',
  );
  const results = on(new Database(file), { limits: [daily(9999)] }, { timeout: 100 }).map(
    data.prepare('SELECT * FROM items').iterate(),
    String,
  );
  await expect(results.next()).rejects.toThrow('Give the limits a file of their own');
});

test.each([true, false])('tasks reject once the handle is closed (used before: %s)', async (wasUsed) => {
  const db = new Database(':memory:');
  const queue = on(db, { limits: [daily(5)] });
  if (wasUsed) await queue.take().then(queue.whenDrained);
  db.close();
  await expect(queue.take()).rejects.toThrow('not open');
});

test.each([
  { exec() {}, prepare: () => ({ all: () => ({}), run() {} }) },
  { exec: async () => {}, prepare: () => ({ all: () => Promise.reject(new Error('later')), run() {} }) },
])('an asynchronous handle is refused in words that say so', async (db) => {
  await expect(on(db, {}).take()).rejects.toThrow('must be synchronous, as those of node:sqlite');
});

describe('on a fake clock', () => {
  useFakeClock();

  test('a disk that is slower than the timeout is an outage', async () => {
    const real = new Database(':memory:');
    const exec = (sql) => {
      if (sql === 'COMMIT') clock.jump(1100);
      return real.exec(sql);
    };
    const queue = on({ exec, prepare: (sql) => real.prepare(sql) }, { limits: [daily(5)] }, { whenDown: 'reject' });
    await expect(finish(queue.take())).rejects.toThrow('longer than the timeout of 1000 ms');
  });

  test('a process that stops while it waits loses its place in about ten seconds', async () => {
    const db = new Database(':memory:');
    const [dead, live] = [1, 2].map(() => on(db, { limits: [daily(1000, 'tokens')] }));
    await dead.take({ cost: { tokens: 600 } });
    track(dead.take({ cost: { tokens: 600 } }));
    await clock.tickAsync(1000);
    dead.pause();
    const small = track(live.take({ cost: { tokens: 10 } }));
    await clock.tickAsync(10_000);
    expect(small.at).toBeGreaterThanOrEqual(10_000);
    dead.clear();
  });

  const onTheClock = [
    ['fixedWindow', () => fixedWindow({ limit: 5, interval: '1d', align: 'clock' })],
    ['calendarWindow', () => calendarWindow({ limit: 5, per: 'day' })],
  ];

  async function runsAt(times, make, keyAt = (_index) => 'a') {
    const db = new Database(':memory:');
    const counts = [];
    for (const [index, time] of times.entries()) {
      clock.setSystemTime(1000 * DAY + time);
      counts.push(await countFree(on(db, { perKey: () => [make()] }), { key: keyAt(index) }));
    }
    return counts;
  }

  test.each(onTheClock)('one run with a wrong date neither refills nor freezes a %s', async (_name, make) => {
    expect(await runsAt([365 * DAY, 0, DAY, 2 * DAY], make)).toEqual([5, 0, 5, 5]);
  });

  test.each(onTheClock)("a step back that another key's run has seen does not refill a %s", async (_name, make) => {
    const times = [22, 17, 20, 24].map((hour) => hour * HOUR);
    expect(await runsAt(times, make, (index) => (index === 1 ? 'b' : 'a'))).toEqual([5, 5, 0, 5]);
  });

  test('a batch is not put off again and again by the items that follow its first', async () => {
    const limits = [tokenBucket({ limit: 100, interval: '1s', burst: 5000, initial: 0, unit: 'tokens' })];
    const embed = batch(on(new Database(':memory:'), { limits }), (sizes) => sizes, { cost: (tokens) => ({ tokens }) });
    const first = track(embed(300));
    for (let index = 0; index < 100; index++) await clock.tickAsync(100, track(embed(9)));
    await clock.runAllAsync();
    expect(first.at).toBeLessThan(3500);
  });
});
