// Set-ups whose limits would not apply.
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { createHttpQueue, limitFetch } from '../../src/http/index.js';
import { batch, calendarWindow, createLimiter, createQueue, pool, queues, slidingWindow } from '../../src/index.js';
import { sharedLimits as inPostgres } from '../../src/postgres/index.js';
import { sharedLimits as inRedis } from '../../src/redis/index.js';
import { sharedLimits as inSqlite } from '../../src/sqlite/index.js';
import { finish, recorder, useFakeClock } from '../support/fake-clock.js';

useFakeClock();
afterEach(() => vi.restoreAllMocks());

const per = (unit = undefined) => slidingWindow({ limit: 1e6, interval: 1000, unit });
const ways = {
  push: (limits, cost, fn) => createQueue({ limits }).push(fn, { cost }),
  map: (limits, cost, fn) => createQueue({ limits }).map([1], fn, { cost }).then(),
  stream: (limits, cost, fn) => createQueue({ limits }).stream(fn, { cost }).next(),
  batch: (limits, cost, fn) => batch(createQueue({ limits }), fn, { cost })(1),
  pool: (limits, cost, fn) => pool(createQueue({ limits }), ['east'], fn, { cost })(),
  createLimiter: (limits, cost, fn) => createLimiter({ limits })(fn, { cost }),
  "a limiter's wrap": (limits, cost, fn) => createLimiter({ limits }).wrap(fn, { cost })(),
  'limitFetch that learns nothing': (limits, cost, fetch) =>
    limitFetch({ limits, cost, fetch, learn: false })('http://127.0.0.1/'),
};

test.each(Object.entries(ways))('%s refuses a cost that no limit could count, with the fix', async (_name, call) => {
  const fn = vi.fn();
  await expect(finish(call([per('tokens')], 5, fn))).rejects.toThrow('{ tokens: 5 }');
  await expect(finish(call([per()], { tokens: 5 }, fn))).rejects.toThrow('unit: "tokens"');
  expect(fn).not.toHaveBeenCalled();
});

async function warnings(queue, tasks) {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  for (let round = 0; round < 3; round++) await Promise.all(tasks.map((task) => queue.push(() => {}, task)));
  return warn.mock.calls.flat();
}

test.each([
  [createQueue({ perKey: () => [per()] }), {}, 'No task has had a key'],
  [createQueue({ perKey: () => [per()] }), { key: 'a', cost: { tokens: 5 } }, 'unit: "tokens"'],
  [createHttpQueue({ limits: [per('tokens')] }), { cost: 500 }, 'cost: { tokens: 500 }'],
])('what a later task or a server may explain is accepted with one warning (%#)', async (queue, task, fix) => {
  expect(await warnings(queue, [task, task])).toEqual([expect.stringContaining(fix)]);
});

test.each([
  [createQueue({ limits: [per('tokens'), per()] }), [{ cost: 5 }]],
  [createQueue({ limits: [per('tokens')] }), [{ cost: { tokens: 5 } }, { cost: 0 }, {}]],
  [createQueue({ limits: [per()], maxQueuedCost: { bytes: 9 } }), [{ cost: { bytes: 5 } }]],
  [createQueue({ limits: [{ waitFor: () => 0, charge() {} }] }), [{ cost: { tokens: 5 } }]],
  [createQueue({ limits: [false] }), [{ cost: { tokens: 5 } }]],
  [createQueue({ perKey: () => [per()] }), [{}, {}, {}, { key: 'a' }]],
  [createQueue({ perKey: (key) => [per(key)] }), ['calls', 'tokens'].map((key) => ({ key, cost: { tokens: 5 } }))],
  [createHttpQueue({ limits: [per()] }), [{ cost: { tokens: 5 } }]],
])('a valid set-up gets neither an error nor a warning (%#)', async (queue, tasks) => {
  expect(await warnings(queue, tasks)).toEqual([]);
});

test("a batch's maxCost must be in the unit of its items' costs", async () => {
  const load = (options) => finish(batch(createQueue({ limits: [per('tokens')] }), (items) => items, options)(1));
  await expect(load({ cost: { tokens: 5 }, maxCost: 900 })).rejects.toThrow('plain maxCost');
  await expect(load({ cost: 5, maxCost: { tokens: 900 } })).rejects.toThrow('plain cost');
  expect(await load({ cost: 5, maxCost: 900 })).toBe(1);
});

test('pushAll refuses a promise, and runs nothing', async () => {
  const fn = vi.fn();
  await expect(createQueue().pushAll([fn, Promise.resolve()])).rejects.toThrow('entries[1] must be a function');
  expect(fn).not.toHaveBeenCalled();
});

test('a named queue takes each option the first time that it is given', async () => {
  const queue = queues.get('late');
  onTestFinished(() => queue.close());
  const { tasks, starts } = recorder();
  queues.get('late', { limits: [slidingWindow({ limit: 1, interval: 100 })] });
  await finish(queues.get('late', { limits: [per()] }).pushAll(tasks(2)));
  expect(starts).toEqual([0, 100]);
  expect(() => queues.get('late', { signal: new AbortController().signal })).toThrow(
    'signal must come with its first get',
  );
});

test('a time zone is a name, and no abbreviation but UTC and GMT', () => {
  const make = (timeZone) => () => calendarWindow({ limit: 1, per: 'day', timeZone });
  for (const zone of ['BST', 'ist', 'EST', 'CET']) expect(make(zone)).toThrow('such as "America/Los_Angeles"');
  for (const zone of ['utc', 'GMT', 'Japan', 'Etc/GMT+5', 'Europe/London']) expect(make(zone)).not.toThrow();
});

test.each(['postgres://app:SECRET@127.0.0.1/app', 'host=127.0.0.1 password=SECRET', 'SECRET0123456789abcdefghij'])(
  'no error quotes %s, wherever it is given',
  (text) => {
    const name = 'api';
    for (const make of [
      () => inRedis({ client: text, name }),
      () => inPostgres({ client: text, name }),
      () => inSqlite({ db: text, name }),
      () => inPostgres(text),
      () => createQueue({ shared: text }),
    ])
      expect(make).toThrow(/^(?!.*SECRET).*got a string/);
  },
);
