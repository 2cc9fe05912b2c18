import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test } from 'vitest';
import { batch, createQueue, pool, RetryAfterError } from '../../src/index.js';
import { clock, finish, sleep, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const user = new AsyncLocalStorage();
const whoRuns = (items) => items.map(() => user.getStore());

describe('a batch runs', () => {
  test.each([undefined, 'fixed'])('where it was made, with the key %s', async (key) => {
    const load = user.run('home', () => batch(createQueue(), whoRuns, { key }));
    const calls = ['acme', 'globex'].map((name) => user.run(name, () => load(1)));
    expect(await finish(Promise.all(calls))).toEqual(['home', 'home']);
  });

  test('with a key for each item, as its first caller who has not left', async () => {
    const load = batch(createQueue(), whoRuns, { key: () => 'shop' });
    const leaving = new AbortController();
    user.run('ann', () => load(1, { signal: leaving.signal })).catch(() => {});
    const calls = ['bob', 'cy'].map((name) => user.run(name, () => load(2)));
    leaving.abort();
    expect(await finish(Promise.all(calls))).toEqual(['bob', 'bob']);
  });

  test('again as the first caller whose item was refused', async () => {
    const refuseOnce = (items, { attempt }) =>
      whoRuns(items).map((who, at) => (attempt === 1 && at ? new RetryAfterError(5) : who));
    const load = batch(createQueue({ retry: 1 }), refuseOnce, { key: () => 'shop' });
    expect(await finish(Promise.all(['ann', 'bob'].map((name) => user.run(name, () => load(name)))))).toEqual([
      'ann',
      'bob',
    ]);
  });
});

test('a joined task does not run as a caller who has left', async () => {
  const [queue, leaving] = [createQueue({ paused: true }), new AbortController()];
  const ask = (name, signal) => user.run(name, () => queue.push(() => user.getStore(), { dedupe: 'one', signal }));
  ask('ann', leaving.signal).catch(() => {});
  const staying = ask('bob');
  leaving.abort();
  queue.resume();
  expect(await staying).toBe('bob');
});

const ways = {
  push: (queue, fn, options) => queue.push(fn, options),
  dedupe: (queue, fn, options) => queue.push(fn, { ...options, dedupe: options.data }),
  map: (queue, fn, options) => queue.map([1], (_item, context) => fn(context), options).then(),
  stream: (queue, fn, options) => queue.stream(fn, options).next(),
  pool: (queue, fn, options) => pool(queue, ['east'], fn, options)(),
};

test.each(Object.entries(ways))(
  "a task's events, `when` and `delay` run in its own context: %s",
  async (_name, call) => {
    const queue = createQueue({ concurrency: 1, timeout: 50 });
    const seen = new Set();
    const note = (what, owner) =>
      seen.add(user.getStore() === owner ? what : `${what} of ${owner} as ${user.getStore()}`);
    const events = ['delayed', 'start', 'retry', 'failure', 'dropped'];
    for (const name of events) queue.on(name, ({ data }) => note(name, data));
    for (const data of ['ann', 'bob', 'cy']) {
      const retry = { retries: 1, when: () => note('when', data), delay: () => note('delay', data) && 1 };
      const options = { data, retry, maxWait: data === 'cy' ? 10 : undefined };
      user.run(data, () => call(queue, ({ signal }) => sleep(99, signal), options)).catch(() => {});
    }
    await clock.runAllAsync();
    expect([...seen].sort()).toEqual([...events, 'when', 'delay'].sort());
  },
);
