import { describe, expect, test } from 'vitest';
import { concurrency, createQueue, fixedWindow } from '../../src/index.js';
import { eventLog, finish, recorder, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

describe('throttled', () => {
  const window = () => fixedWindow({ limit: 2, interval: 200 });

  test.each([
    ['the queue', { concurrency: 1, limits: [window()] }, undefined],
    ['a key', { perKey: () => [window(), concurrency(1)] }, 'a'],
  ])('comes once for a backlog under a window and a cap on %s', async (_name, options, key) => {
    const queue = createQueue(options);
    const log = eventLog(queue, 'throttled', 'unthrottled');
    await finish(queue.pushAll(recorder().tasks(6, 5), { key }));
    expect(log).toEqual([key ? 'throttled@5' : 'throttled@10', 'unthrottled@405']);
  });

  test.each([{}, { dedupe: 'x' }, { maxWait: 5000 }])('goes on through a push of %j to a held key', async (options) => {
    const queue = createQueue({ concurrency: 1 });
    const log = eventLog(queue, 'throttled', 'unthrottled');
    queue.holdFor(100, { key: 'a' });
    const tasks = [
      queue.push(() => {}, { key: 'a' }),
      ...recorder()
        .tasks(1, 50)
        .map((task) => queue.push(task)),
    ];
    await finish(Promise.all([...tasks, queue.push(() => {}, { key: 'a', ...options })]));
    expect(log).toEqual(['throttled@0', 'unthrottled@100']);
  });

  test('ends when only the cap has bound for a whole interval', async () => {
    const queue = createQueue({ concurrency: 1, limits: [window()] });
    const log = eventLog(queue, 'throttled', 'unthrottled');
    await finish(queue.pushAll([1, 2, ...recorder().tasks(3, 1000)]));
    expect(log).toEqual(['throttled@0', 'unthrottled@400']);
  });
});
