import { describe, expect, test } from 'vitest';
import { batch, createQueue, RetryAfterError } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const endings = (outcomes) => outcomes.map(({ error, value, at }) => `${error?.name ?? value}@${at}`);

/** Each makes a function whose callers all share one task, which does `work`. */
const ways = {
  dedupe: (queue, work) => (options) => queue.push(work, { dedupe: 'same', ...options }),
  batch(queue, work) {
    const add = batch(queue, async (items, context) => Array(items.length).fill(await work(context)));
    return (options) => add(1, options);
  },
};

describe.each(Object.entries(ways))('a caller of %s', (_name, share) => {
  test('has its own maxWait', async () => {
    const queue = createQueue({ maxWait: 100 });
    const call = share(queue, () => 'done');
    queue.holdFor(150);
    const outcomes = [call(), sleep(60).then(() => call())].map(track);
    await clock.runAllAsync();
    expect(endings(outcomes)).toEqual(['WaitTimeoutError@100', 'done@150']);
  });

  test.each([new RetryAfterError(60), new Error('down')])(
    'leaves at once if %s outlasts its own deadline',
    async (error) => {
      const queue = createQueue({ deadline: 100, retry: { delay: 60, jitter: false } });
      const call = share(queue, ({ attempt }) => (attempt === 1 ? Promise.reject(error) : 'done'));
      queue.holdFor(50);
      const outcomes = [call(), sleep(30).then(() => call())].map(track);
      await clock.runAllAsync();
      expect(endings(outcomes)).toEqual(['DeadlineError@50', 'done@110']);
    },
  );

  test('is cancelled alone by its promise, also after the index was built', async () => {
    const queue = createQueue({ paused: true });
    const call = share(queue, () => 'done');
    const promises = [call(), call()];
    queue.cancel(promises[0]);
    promises.push(call());
    expect([queue.cancel(promises[2]), queue.cancel(promises[0])]).toEqual([true, false]);
    const outcomes = promises.map(track);
    await finish(queue.close());
    expect(endings(outcomes)).toEqual(['CancelledError@0', 'done@0', 'CancelledError@0']);
  });

  test('takes no place from the producers in whenRoom', async () => {
    const queue = createQueue({ maxQueued: 2, paused: true });
    const call = share(queue, () => 'done');
    let count = 0;
    const produce = async () => {
      for (; count < 50; count++) await queue.whenRoom().then(() => void call());
    };
    await finish(produce());
    await finish(queue.close());
    expect(count).toBe(50);
  });
});
