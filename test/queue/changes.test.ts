// What happens to work that is under way when a queue is closed or configured, or a limit is known to be too slow.
import { describe, expect, test } from 'vitest';
import { calendarWindow, concurrency, createQueue, slidingWindow } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

test('new limits go on from what the old ones of their kind have spent, and from what runs', async () => {
  const limits = (limit) => [calendarWindow({ limit, per: 'month' }), concurrency(2)];
  const queue = createQueue({ limits: limits(100) });
  queue.push(() => sleep(10), { cost: 80 });
  queue.configure({ limits: limits(150) });
  expect(queue.inspect().limits.map(({ remaining }) => remaining)).toEqual([70, 1]);
  await clock.runAllAsync();
  expect(queue.inspect().limits.map(({ remaining }) => remaining)).toEqual([70, 2]);
});

describe.each([{ ordered: true }, { ordered: false }, { settled: true }])('a map with %o', (options) => {
  test.each([undefined, { cancel: true }])('yields what was running at close(%o), and then throws', async (how) => {
    const [queue, started, yielded] = [createQueue({ concurrency: 4 }), [], []];
    async function work(item, { signal }) {
      started.push(item);
      await sleep(200 - 40 * (item % 4));
      return signal.aborted ? 'aborted' : item;
    }
    async function loop() {
      for await (const result of queue.map(Array(100).keys(), work, options))
        if (result.status !== 'rejected') yielded.push(result.value ?? result);
    }
    setTimeout(() => queue.close(how), 250);
    await expect(finish(loop())).rejects.toThrow(/closed|cancelled/);
    expect(yielded.sort((a, b) => a - b)).toEqual(started);
  });
});

describe.each(['limits', 'perKey'])('behind spent %s', (where) => {
  function spent() {
    const limits = [slidingWindow({ limit: 1, interval: '1h' })];
    return createQueue(where === 'limits' ? { limits } : { perKey: () => limits });
  }

  test.each([
    ['rejects once nothing runs', 1, ['DeadlineError', 100]],
    ['starts after a refund', 0, [undefined, 100]],
  ])('a task with a deadline %s', async (_name, cost, expected) => {
    const queue = spent();
    queue.push(({ setCost }) => sleep(100).then(() => setCost(cost)), { key: 'a' });
    const outcome = track(queue.push(() => {}, { key: 'a', deadline: '5s' }));
    await clock.runAllAsync();
    expect([outcome.error?.name, outcome.at]).toEqual(expected);
  });

  test('one that can make its deadline waits', async () => {
    const queue = spent();
    queue.take({ key: 'a' });
    expect(await finish(queue.take({ key: 'a', deadline: '61m' }))).toBe(3_600_000);
  });
});

test("an ETA counts neither a cancelled task's delay nor another key's", () => {
  const queue = createQueue();
  const push = (key, delay) => queue.push(() => {}, { key, delay });
  push('a', 1000);
  push('b', 5000);
  queue.cancel(push('a', '1h'));
  expect([queue.inspect().etaMs, queue.inspect({ key: 'a' }).etaMs]).toEqual([5000, 1000]);
  queue.clear();
});
