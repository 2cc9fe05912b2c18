import { describe, expect, test } from 'vitest';
import { createQueue, slidingWindow, spacing, tokenBucket } from '../../src/index.js';
import { clock, finish, recorder, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

test('tryTake holds no slot, and never overtakes a waiting task', () => {
  const queue = createQueue({ concurrency: 1, limits: [tokenBucket({ limit: 5, interval: 1000 })] });
  expect([queue.tryTake(), queue.tryTake()]).toEqual([true, true]);
  queue.take({ cost: 5 });
  expect([queue.tryTake({ priority: 9 }), queue.tryTake({ key: 'other' }), queue.size]).toEqual([false, false, 1]);
});

test('a permit holds its slot past the timeout, until `using` releases it', async () => {
  const queue = createQueue({ concurrency: 1, timeout: 10 });
  {
    using permit = await queue.acquire();
    await clock.tickAsync(500);
    expect([permit.waited, queue.tryTake()]).toEqual([0, false]);
  }
  expect(queue.tryTake()).toBe(true);
});

test('a permit is released once, even with a bad cost', async () => {
  const queue = createQueue({ concurrency: 2 });
  const [permit] = await Promise.all([queue.acquire(), queue.acquire()]);
  expect(() => permit.release(-1)).toThrow(/cost must be/);
  permit.release();
  expect(queue.running).toBe(1);
});

test('setPriority moves a waiting task, by promise or id', async () => {
  const queue = createQueue({ concurrency: 1 });
  const { order, task } = recorder();
  const [running, , , last] = ['a', 'b', 'c', 'd'].map((id) => queue.push(task(id), { id }));
  expect([queue.setPriority(last, 1), queue.setPriority('b', -1), queue.setPriority(running, 1)]).toEqual([
    true,
    true,
    false,
  ]);
  await queue.whenDrained();
  expect(order).toEqual(['a', 'd', 'c', 'b']);
});

describe('estimate', () => {
  test.each([
    [{}, 3000],
    [{ priority: 1 }, 1000],
    [{ key: 'new' }, 1000],
    [{ cost: { tokens: 10 } }, 5000],
    [{ delay: '1m' }, 60_000],
    [{ key: 'slow' }, 20_000],
  ])('matches the real wait of %o, and spends nothing', async (options, wait) => {
    const queue = createQueue({
      limits: [
        slidingWindow({ limit: 3, interval: 1000 }),
        tokenBucket({ limit: 2, burst: 10, initial: 0, interval: 1000, unit: 'tokens' }),
      ],
      perKey: (key) => (key === 'slow' ? [spacing({ interval: '10s' })] : []),
    });
    queue.pushAll(recorder().tasks(2), { key: 'slow' });
    queue.pushAll(recorder().tasks(8));
    expect([queue.estimate(options), queue.estimate(options)]).toEqual([wait, wait]);
    expect(await finish(queue.take(options))).toBe(wait);
  });

  test('counts a hold, and is Infinity for a cost that can never fit', () => {
    const queue = createQueue({ limits: [slidingWindow({ limit: 1, interval: 1 })] });
    queue.holdFor('3s');
    expect([queue.estimate(), queue.estimate({ cost: 2 })]).toEqual([3000, Infinity]);
  });
});

test("a user's policy that throws or answers nonsense rejects that task alone, and charges nothing", async () => {
  const other = slidingWindow({ limit: 9, interval: 1000 });
  const own = {
    waitFor: (amount) => (amount === 2 ? undefined : 0),
    charge: (amount) => amount === 3 && JSON.parse('{'),
    release() {},
  };
  const queue = createQueue({ limits: [other, own] });
  const turns = [2, 3, 1].map((cost) => track(queue.take({ cost })));
  await clock.tickAsync(0);
  expect([turns.map((turn) => turn.error?.name), other.remaining()]).toEqual([
    ['TypeError', 'SyntaxError', undefined],
    8,
  ]);
});

test("a user's policy wakes the queue through onChange", async () => {
  let [isOpen, wake] = [false, undefined];
  const gate = {
    waitFor: () => (isOpen ? 0 : Infinity),
    charge() {},
    onChange(wakeQueues) {
      wake = wakeQueues;
    },
  };
  setTimeout(() => {
    isOpen = true;
    wake();
  }, 70);
  expect(await finish(createQueue({ limits: [Object.freeze(gate)] }).take())).toBe(70);
});

test("a user's store that ignores block is reported, and loses no task", async () => {
  const [tasks, errors] = [[], []];
  const store = {
    add: (task) => tasks.push(task),
    remove: (task) => tasks.splice(tasks.indexOf(task), 1),
    peek: () => tasks[0],
    block() {},
    unblock() {},
    list: () => tasks,
  };
  const queue = createQueue({ store, perKey: () => [spacing({ interval: 100 })] });
  queue.on('error', (error) => errors.push(error.message));
  expect(await finish(Promise.all([1, 2].map(() => queue.take({ key: 'a' }))))).toEqual([0, 100]);
  expect(errors[0]).toMatch(/peek.*blocked/);
});
