import { describe, expect, test } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { batch, createQueue, NoRetryError, pool, RetryAfterError } from '../../src/index.js';
import { clock, eventLog, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

/** A task that throws these errors in turn, and then succeeds. */
function failing(...errors) {
  const starts = [];
  const run = ({ attempt }) => {
    starts.push(performance.now());
    if (attempt <= errors.length) throw errors[attempt - 1];
    return 'done';
  };
  return Object.assign(run, { starts });
}

describe('a delay for each error', () => {
  test('is obeyed exactly, holds nobody else, and is the usual backoff where it gives nothing', async () => {
    const queue = createQueue({ concurrency: 1, retry: { delay: 40, maxDelay: 500, jitter: false } });
    const [task, other] = [failing({ wait: '10s' }, {}, { wait: -5 }), failing()];
    queue.push(task, { retry: { delay: ({ wait }) => wait } });
    await finish(queue.push(other));
    expect([task.starts, other.starts]).toEqual([[0, 10_000, 10_080, 10_080], [0]]);
  });

  test("stands beside a refusal's hold, and is not asked where no retry follows", async () => {
    const asked = [];
    const delay = (_error, attempt) => asked.push(attempt) && 700;
    const queue = createQueue({ concurrency: 1, retry: { delay, when: async (error) => error !== 'fatal' } });
    const [task, other] = [failing(new RetryAfterError(100), 'fatal'), failing()];
    track(queue.push(task));
    await finish(queue.push(other));
    expect([task.starts, other.starts, asked]).toEqual([[0, 700], [100], [1]]);
  });

  test('that is no duration is reported, and the task is retried all the same', async () => {
    const errors = [];
    const queue = createQueue({ retry: { delay: () => 'soon' } }).on('error', ({ message }) => errors.push(message));
    expect(await finish(queue.push(failing(new Error())))).toBe('done');
    expect(errors).toEqual([expect.stringContaining('retry delay')]);
  });

  test("sees the client's own error on an HTTP queue", async () => {
    const own = Object.assign(new Error('Slow down'), { status: 429 });
    const task = failing(own);
    await finish(createHttpQueue({ retry: { delay: (error) => (error === own ? 7000 : 1) } }).push(task));
    expect(task.starts).toEqual([0, 7000]);
  });
});

describe.each([createQueue, createHttpQueue])('on %o', (make) => {
  const cause = () => Object.assign(new Error('Slow down'), { status: 429 });

  test('NoRetryError ends the retries, and callers and listeners get its cause', async () => {
    const [error, heard] = [cause(), []];
    const task = failing(new NoRetryError(error));
    const queue = make({ retry: 3 }).on('failure', (event) => heard.push(event.error));
    await expect(finish(queue.push(task))).rejects.toBe(error);
    await expect(finish(queue.stream(task)[Symbol.asyncIterator]().next())).rejects.toBe(error);
    expect([task.starts.length, heard]).toEqual([2, [error, error]]);
  });

  test.each([(error) => Promise.reject(error), (error) => failing(error)({ attempt: 1 })])(
    'a `when` that throws the error again means no (%#)',
    async (when) => {
      const [error, faults] = [cause(), []];
      const queue = make({ retry: { when } }).on('error', (fault) => faults.push(fault));
      await expect(finish(queue.push(failing(error)))).rejects.toBe(error);
      expect(faults).toEqual([]);
    },
  );

  test.each([
    (value) => value,
    async (value) => value,
    (value) => (value instanceof Error ? Promise.reject(value) : value),
  ])(
    "a refusal as an item's result holds the queue, and that item alone is retried at its own cost (%#)",
    async (given) => {
      const [queue, sent] = [make({ retry: 3, concurrency: 1 }), []];
      queue.on('start', ({ cost }) => sent.push(cost.tokens));
      const send = (ids, { attempt }) => {
        sent.push(`${ids}@${performance.now()}`);
        return ids.map((id) => given(id === 2 && attempt === 1 ? new RetryAfterError(500) : id));
      };
      const results = [1, 2, 3].map(batch(queue, send, { maxSize: 2, cost: { tokens: 5 } })).map(track);
      await clock.runAllAsync();
      expect(sent).toEqual([10, '1,2@0', 5, '2@500', 5, '3@500']);
      expect(results.map(({ value, at }) => [value, at])).toEqual([
        [1, 0],
        [2, 500],
        [3, 500],
      ]);
    },
  );
});

test('refused items that have no retry left each get their own error', async () => {
  const errors = [new RetryAfterError(10), new RetryAfterError(20), new Error('No')];
  const load = batch(createQueue(), () => [errors[0], errors[1], new NoRetryError(errors[2])]);
  const outcomes = await finish(Promise.allSettled([1, 2, 3].map(load)));
  for (const [index, { reason }] of outcomes.entries()) expect(reason).toBe(errors[index]);
});

test('a wait whose time has passed means now', async () => {
  const [queue, task] = [createQueue({ retry: 1 }), failing(new RetryAfterError(-5))];
  queue.holdFor(-5);
  await finish(queue.push(task));
  expect(task.starts).toEqual([0, 0]);
});

describe('inOrder', () => {
  const wait = { 'retry-after': '2' };
  test.each([
    ['a refusal', (count) => count === 1 && { status: 429, headers: wait }],
    ['silent refusals', (count) => count % 3 === 1 && { status: 429 }],
    ['an empty quota', (count) => count === 2 && { status: 429, headers: { ...wait, 'x-ratelimit-remaining': 0 } }],
    ['a 502 now and then', (count) => count % 4 < 2 && { status: 502 }],
    ['an outage', (count, now) => count > 1 && now < 30_000 && { status: 502 }],
  ])('writes land in order through limitFetch, after %s', async (_name, trouble) => {
    let count = 0;
    const options = { concurrency: 1, retry: { inOrder: true } };
    const { all, log } = scriptedFetch((_path, now) => trouble(++count, now) || {}, options);
    const paths = Array.from({ length: 12 }, (_, id) => `/items/${id}`);
    expect(await all(paths, { method: 'PUT' })).toEqual(paths.map(() => 200));
    expect(log.filter(({ status }) => status === 200).map(({ path }) => path)).toEqual(paths);
  });

  test('an item that always fails holds the rest for as long as an outage would, and no longer', async () => {
    const options = { concurrency: 1, retry: { inOrder: true }, outage: { wait: '20s' } };
    const { all, timesOf } = scriptedFetch((path) => (path === '/items/2' ? { status: 500 } : {}), options);
    expect(await all(['/items/1', '/items/2', '/items/3'])).toEqual([200, 500, 200]);
    expect(timesOf('/items/3')[0]).toBeLessThan(23_000);
  });

  test('those behind go on at once if the retry is cancelled, or an async `when` says no', async () => {
    const when = (error) => error === 'wait' || sleep(50).then(() => false);
    const queue = createQueue({ concurrency: 1, retry: { inOrder: true, delay: '1h', when } });
    const [first, second, last] = [failing('wait'), failing('ask'), failing()].map((task) => queue.push(task));
    track(second);
    track(first);
    const outcome = track(last);
    await clock.tickAsync(100);
    expect(queue.inspect().blockedBy.reason).toBe('delay');
    queue.cancel(first);
    await clock.runAllAsync();
    expect(outcome.at).toBe(150);
  });

  test("a pool's calls stay in order when every key has failed the first", async () => {
    const landed = [];
    const queue = createQueue({ concurrency: 1, retry: { inOrder: true, delay: 100 } });
    const write = pool(queue, ['a', 'b'], ({ attempt }, id) =>
      id === 1 && attempt < 4 ? Promise.reject(id) : landed.push(id),
    );
    await finish(Promise.all([write(1), write(2), write(3)]));
    expect(landed).toEqual([1, 2, 3]);
  });
});

test('a function that has timed out keeps its slot for up to 30 s, so no write is overtaken and close waits', async () => {
  const stored = [];
  const queue = createQueue({ concurrency: 1, timeout: 100, retry: { retries: 1, inOrder: true, delay: 1 } });
  const save = queue.wrap(
    ({ attempt }, value) => sleep(value === 'old' && attempt === 1 ? 500 : 1).then(() => stored.push(value)),
    { context: true },
  );
  await finish(Promise.all([save('old'), save('new')]));
  expect(stored).toEqual(['old', 'old', 'new']);

  const began = clock.now;
  queue.push(() => new Promise(() => {}), { retry: 0 }).catch(() => {});
  await finish(queue.close());
  expect(clock.now - began).toBe(30_100);
});

describe('an async `when`', () => {
  const failing = (when, options = {}) => {
    const queue = createQueue({ retry: { delay: 100, jitter: false, when } });
    const log = eventLog(queue, 'start', 'retry', 'failure', 'drain', 'error');
    return { queue, log, outcome: track(queue.push(() => Promise.reject('no'), options)) };
  };

  test('is awaited, within the backoff', async () => {
    const { log, outcome } = failing((_error, attempt) => sleep(30).then(() => attempt === 1));
    await clock.runAllAsync();
    expect([log.join(' '), outcome]).toEqual([
      'start@0 retry@30 start@100 failure@130 drain@130',
      { error: 'no', at: 130 },
    ]);
  });

  test('that rejects is reported, and the task ends with its own error', async () => {
    const { log, outcome } = failing(() => Promise.reject('fault'));
    await clock.runAllAsync();
    expect([log.join(' '), outcome.error]).toEqual(['start@0 error@0 failure@0 drain@0', 'no']);
  });

  test('does not keep the task from being aborted', async () => {
    const controller = new AbortController();
    const { outcome, queue } = failing(() => new Promise(() => {}), { signal: controller.signal });
    setTimeout(() => controller.abort('enough'), 50);
    await clock.runAllAsync();
    expect([outcome, queue.size]).toEqual([{ error: 'enough', at: 50 }, 0]);
  });
});
