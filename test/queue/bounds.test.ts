import { expect, test } from 'vitest';
import { createQueue, spacing } from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

function droppedBy(options, tasks) {
  const dropped = [];
  const queue = createQueue({ paused: true, ...options }).on('dropped', ({ id }) => dropped.push(id));
  for (const [id, task] of tasks.entries()) queue.submit(() => {}, { id, ...task });
  return dropped;
}

const priorities = [1, 0, 0, 2, -1].map((priority, index) => ({ priority, key: `k${index % 2}` }));

test.each([
  ['reject', [3, 4]],
  ['drop-oldest', [0, 1]],
  ['drop-lowest', [2, 4]],
])('%s picks its victims across keys', (overflow, victims) => {
  expect(droppedBy({ maxQueued: 3, overflow }, priorities)).toEqual(victims);
});

test('a cost bound pushes out as many as it takes, and none for a task that is too large by itself', () => {
  const tasks = [3, 3, 3, 11, 6].map((bytes) => ({ cost: { bytes } }));
  expect(droppedBy({ maxQueuedCost: { bytes: 10 }, overflow: 'drop-oldest' }, tasks)).toEqual([3, 0, 1]);
});

test('an overflow handler that throws or picks a stranger rejects the newcomer with the cause', async () => {
  const queue = createQueue({ paused: true, maxQueued: 0, overflow: () => ({ drop: { id: 1 } }) });
  await expect(queue.take()).rejects.toThrow(/must drop one of the tasks/);
  queue.configure({ overflow: () => JSON.parse('{') });
  await expect(queue.take()).rejects.toThrow(SyntaxError);
});

test('a task that starts at once never counts, even ahead of a full queue', async () => {
  const queue = createQueue({ maxQueued: 1 });
  queue.take({ delay: 100 });
  expect([queue.isFull, await queue.push(() => 'ran')]).toEqual([true, 'ran']);
});

test('a lowered bound drops no waiting task', async () => {
  const queue = createQueue({ paused: true, overflow: 'drop-oldest' });
  const turns = [1, 2, 3].map(() => track(queue.take()));
  queue.configure({ maxQueued: 1 });
  queue.take();
  await clock.tickAsync(0);
  expect([queue.size, turns.map((turn) => turn.error?.name)]).toEqual([3, ['QueueFullError', undefined, undefined]]);
});

test.each([0, 1, 5])(
  '50 producers in whenRoom never overshoot a bound of %d, and leave no slot idle',
  async (maxQueued) => {
    const queue = createQueue({ concurrency: 2, maxQueued });
    const { starts, task } = recorder();
    const produce = async () => {
      for (let item = 0; item < 4; item++) {
        await queue.whenRoom();
        track(queue.push(task(item, 10)));
      }
    };
    await finish(Promise.all(Array.from({ length: 50 }, produce)));
    expect([queue.stats().dropped, starts.length, starts.at(-1)]).toEqual([0, 200, 990]);
  },
);

test('whenRoom wakes one producer for one place, and passes on a place that is not used', async () => {
  const queue = createQueue({ concurrency: 1, maxQueued: 1 });
  queue.pushAll([() => sleep(100), () => sleep(100)]);
  const producers = [1, 2, 3].map(() => track(queue.whenRoom()));
  await clock.runAllAsync();
  expect(producers.map((producer) => producer.at)).toEqual([100, 200, 200]);
});

test('whenRoom lets producers go when the queue closes', async () => {
  const queue = createQueue({ concurrency: 1, maxQueued: 1 });
  queue.pushAll([() => sleep(100), () => sleep(100)]);
  const producer = track(queue.whenRoom());
  await finish(queue.close());
  expect(producer.at).toBe(0);
});

test('a task whose turn comes exactly at its maxWait starts', async () => {
  const queue = createQueue({ limits: [spacing({ interval: 100 })], maxWait: 100 });
  expect(await finish(Promise.all([queue.take(), queue.take()]))).toEqual([0, 100]);
});

test('an async overflow refuses the newcomer, with the cause', async () => {
  const queue = createQueue({
    paused: true,
    maxQueued: 1,
    overflow: async (_newcomer, [oldest]) => ({ drop: oldest }),
  });
  const kept = queue.push(() => 'kept');
  await expect(queue.push(() => {})).rejects.toMatchObject({
    name: 'QueueFullError',
    message: expect.stringContaining('at once'),
  });
  queue.resume();
  expect(await kept).toBe('kept');
});
