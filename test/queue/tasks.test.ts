import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { describe, expect, test } from 'vitest';
import {
  CancelledError,
  createQueue,
  QueueClosedError,
  RetryAfterError,
  spacing,
  TimeoutError,
  wrap,
} from '../../src/index.js';
import { clock, eventLog, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const failing =
  (starts) =>
  ({ attempt }) => {
    starts.push(performance.now());
    throw new Error(`attempt ${attempt}`);
  };

describe('push', () => {
  test('starts inside the call when there is room, also from inside a task', () => {
    const queue = createQueue();
    const order = [];
    queue.push(() => {
      queue.push(() => order.push('inner'));
      order.push('outer');
    });
    expect(order).toEqual(['inner', 'outer']);
  });

  test('gives a context that can be destructured', async () => {
    const queue = createQueue({ limits: [spacing({ interval: 300 })] });
    queue.take();
    const context = queue.push(({ signal, attempt, waited, setCost }) => [signal.aborted, attempt, waited, setCost(1)]);
    expect(await finish(context)).toEqual([false, 1, 300, undefined]);
  });

  test('lets a delayed task hold up nobody, and counts maxWait from the end of the delay', async () => {
    const queue = createQueue({ concurrency: 1 });
    const { starts, order, task } = recorder();
    queue.push(task('late'), { delay: '1s', maxWait: 300 });
    queue.push(task('now', 1300));
    expect(queue.size).toBe(1);
    await clock.runAllAsync();
    expect([order, starts]).toEqual([
      ['now', 'late'],
      [0, 1300],
    ]);
  });

  test('counts a start from after a slow start listener', async () => {
    const queue = createQueue({ limits: [spacing({ interval: 1000 })] });
    const { starts, tasks } = recorder();
    queue.once('start', () => clock.tick(400));
    await finish(queue.pushAll(tasks(2)));
    expect(starts).toEqual([400, 1400]);
  });

  test('does not count the work of a busy function as waiting', async () => {
    const queue = createQueue({ limits: [spacing({ interval: 1000 })] });
    queue.push(() => clock.tick(400));
    expect(await finish(queue.take())).toBe(600);
  });

  test('uses one timer for any backlog', () => {
    const queue = createQueue({
      concurrency: 5,
      timeout: '1m',
      maxWait: '1h',
      perKey: () => [spacing({ interval: 50 })],
    });
    for (let n = 0; n < 500; n++) queue.push(() => new Promise(() => {}), { key: `k${n % 3}`, delay: n % 7 });
    expect(clock.countTimers()).toBe(1);
  });
});

describe('retry', () => {
  test('backs off up to maxDelay, and passes the last error on', async () => {
    const starts = [];
    const queue = createQueue({ retry: { retries: 4, delay: 100, factor: 3, maxDelay: '1s', jitter: false } });
    await expect(finish(queue.push(failing(starts)))).rejects.toThrow('attempt 5');
    expect(starts).toEqual([0, 100, 400, 1300, 2300]);
  });

  test('spreads the retries of a plain count', async () => {
    const starts = [];
    const queue = createQueue({ retry: 1 });
    await finish(Promise.allSettled(Array.from({ length: 50 }, () => queue.push(failing(starts)))));
    const retries = starts.slice(50);
    expect(retries.every((at) => at >= 100 && at <= 200)).toBe(true);
    expect(new Set(retries).size).toBeGreaterThan(10);
  });

  test("asks `when`, and keeps the queue's backoff under a task's count", async () => {
    const starts = [];
    const queue = createQueue({
      retry: { retries: 0, delay: 10, jitter: false, when: (_error, attempt) => attempt < 3 },
    });
    await expect(finish(queue.push(failing(starts), { retry: 9 }))).rejects.toThrow('attempt 3');
    expect(starts).toEqual([0, 10, 30]);
  });

  test('holds only the key that was refused, even with no retry left', async () => {
    const queue = createQueue();
    await expect(queue.push(() => Promise.reject(new RetryAfterError('2s')), { key: 'a' })).rejects.toThrow(
      RetryAfterError,
    );
    expect(await finish(Promise.all([queue.take({ key: 'a' }), queue.take({ key: 'b' })]))).toEqual([2000, 0]);
  });

  test('is never refused by a bound, nor pushed out', async () => {
    const queue = createQueue({ maxQueued: 1, overflow: 'drop-oldest', retry: { delay: 50, jitter: false } });
    const retried = queue.push(({ attempt }) => (attempt === 1 ? Promise.reject(new Error('once')) : 'done'));
    await clock.tickAsync(0);
    await expect(queue.take({ delay: 5 })).rejects.toThrow('full');
    expect(await finish(retried)).toBe('done');
  });
});

describe('timeout and abort', () => {
  test('aborts the signal of each attempt, and ignores what the old attempt returns', async () => {
    const reasons = [];
    const queue = createQueue({ timeout: 100, retry: { retries: 1, delay: 0 } });
    const result = queue.push(async ({ signal, attempt }) => {
      signal.addEventListener('abort', () => reasons.push(signal.reason));
      await sleep(attempt === 1 ? 120 : 50);
      return attempt;
    });
    expect(await finish(result)).toBe(2);
    expect(reasons).toEqual([expect.any(TimeoutError)]);
  });

  test('frees the slot as soon as the function returns within its grace', async () => {
    const queue = createQueue({ concurrency: 1, abortGrace: '1s' });
    const controller = new AbortController();
    const aborted = track(queue.push(() => sleep(300), { signal: controller.signal }));
    setTimeout(() => controller.abort('enough'), 100);
    expect(await finish(queue.take())).toBe(300);
    expect(aborted).toEqual({ error: 'enough', at: 100 });
  });

  test('shows an abort to a function that reads its signal afterwards', async () => {
    let late;
    track(
      createQueue({ timeout: 10 }).push(async (context) => {
        await sleep(20);
        late = context.signal.reason;
      }),
    );
    await clock.runAllAsync();
    expect(late).toBeInstanceOf(TimeoutError);
  });

  test("ends a task once when its attempt's abort aborts its own signal too", async () => {
    const controller = new AbortController();
    const queue = createQueue({ timeout: 10 });
    const log = eventLog(queue, 'failure', 'dropped');
    const work = ({ signal }) => new Promise(() => signal.addEventListener('abort', () => controller.abort()));
    await expect(finish(queue.push(work, { signal: controller.signal }))).rejects.toThrow(TimeoutError);
    expect(log).toEqual(['failure@10']);
  });

  test("rejects a task that a drain listener pushes just before it aborts the queue's signal", async () => {
    const controller = new AbortController();
    const queue = createQueue({ signal: controller.signal });
    const pushed = new Promise((resolve) => {
      queue.once('drain', () => {
        resolve(queue.take({ delay: '1h' }));
        controller.abort('stop');
      });
    });
    queue.take();
    await expect(pushed).rejects.toBe('stop');
  });

  test('puts one listener on a signal for 10,000 tasks in many queues, and leaves none', async () => {
    const { signal } = new AbortController();
    const queues = Array.from({ length: 20 }, () => createQueue({ concurrency: 1, signal }));
    const all = Array.from({ length: 10_000 }, (_, n) => queues[n % 20].push(() => n, { signal }));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    await Promise.all(all);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });
});

describe('close', () => {
  test('finishes the waiting tasks, even in a paused queue, and refuses new ones', async () => {
    const queue = createQueue({ concurrency: 1, paused: true });
    const results = queue.pushAll(recorder().tasks(2, 100));
    const closed = track(queue.close());
    await expect(queue.push(() => 1)).rejects.toThrow(QueueClosedError);
    expect([await finish(results), closed.at]).toEqual([[0, 1], 200]);
  });

  test('with cancel, lets the running task end and does not retry it', async () => {
    const queue = createQueue({ concurrency: 1, retry: 3 });
    const running = track(queue.push(() => sleep(100).then(() => Promise.reject(new Error('own')))));
    const waiting = track(queue.take());
    await finish(queue.close({ cancel: true }));
    expect([running.error.message, running.at, waiting.error, waiting.at]).toEqual([
      'own',
      100,
      expect.any(CancelledError),
      0,
    ]);
  });

  test('works with `await using`', async () => {
    let done = false;
    {
      await using queue = createQueue();
      queue.submit(async () => {
        for (let turn = 0; turn < 50; turn++) await turn;
        done = true;
      });
    }
    expect(done).toBe(true);
  });
});

describe('events', () => {
  test('announces each transition of the queue once', async () => {
    const queue = createQueue({ limits: [spacing({ interval: 100 })], maxQueued: 2 });
    const log = eventLog(queue, 'busy', 'full', 'empty', 'drain', 'throttled', 'unthrottled');
    const moments = [
      queue.pushAll(recorder().tasks(3, 50)),
      queue.whenRoom(),
      queue.whenEmpty(),
      queue.whenDrained(),
    ].map(track);
    await clock.runAllAsync();
    expect(log).toEqual(['busy@0', 'throttled@0', 'full@0', 'unthrottled@200', 'empty@200', 'drain@250']);
    expect(moments.map((moment) => moment.at)).toEqual([250, 100, 200, 250]);
  });

  test("tells a task's story with its timings", async () => {
    const queue = createQueue({ retry: { retries: 1, delay: 30, jitter: false } });
    const story = [];
    for (const name of ['delayed', 'start', 'retry', 'success']) queue.on(name, (event) => story.push([name, event]));
    const work = ({ attempt }) => sleep(5).then(() => (attempt === 1 ? Promise.reject('no') : 'yes'));
    await finish(queue.push(work, { id: 7, key: 'k', data: 'mine', delay: 20 }));
    const task = { id: 7, key: 'k', data: 'mine' };
    expect(story).toMatchObject([
      ['delayed', { ...task, attempt: 0, waited: 0 }],
      ['start', { ...task, attempt: 1, waited: 20 }],
      ['retry', { ...task, attempt: 1, duration: 5, error: 'no', delay: 30 }],
      ['start', { ...task, attempt: 2, waited: 30 }],
      ['success', { ...task, attempt: 2, duration: 5, result: 'yes' }],
    ]);
  });

  test('gives a task without an id one that cancel takes', async () => {
    const queue = createQueue({ paused: true }).on('delayed', ({ id }) => queue.cancel(id));
    await expect(queue.take()).rejects.toThrow(CancelledError);
  });

  test('sends the faults of listeners to `error`, and still calls the others', async () => {
    const heard = [];
    const removed = () => heard.push('removed');
    const queue = createQueue()
      .on('error', (error) => heard.push(error))
      .on('start', () => {
        throw 'sync';
      })
      .once('start', () => Promise.reject('async'))
      .on('start', removed)
      .on('start', () => heard.push('other'))
      .off('start', removed);
    expect(await queue.pushAll([1, 2])).toEqual([1, 2]);
    expect(heard).toEqual(['sync', 'other', 'sync', 'other', 'async']);
  });

  test('resolves whenDrained for work that came and went inside one listener', async () => {
    const queue = createQueue();
    const drained = new Promise((resolve) => {
      queue.once('drain', () => {
        const turn = queue.take({ delay: 10 });
        resolve(queue.whenDrained());
        queue.cancel(turn);
      });
    });
    queue.take();
    const outcome = track(drained);
    await clock.tickAsync(0);
    expect(outcome.at).toBe(0);
  });

  test("resolves whenDrained after the handlers of the last task's rejection", async () => {
    const queue = createQueue();
    const outcome = track(queue.push(() => Promise.reject('last')));
    await queue.whenDrained();
    expect(outcome.error).toBe('last');
  });

  test('tells `failure` listeners of a submitted task that is dropped, if nobody listens to `dropped`', () => {
    const errors = [];
    const queue = createQueue({ paused: true, maxQueued: 0 }).on('failure', ({ error }) => errors.push(error.name));
    queue.submit(() => {});
    expect(errors).toEqual(['QueueFullError']);
  });
});

test("every attempt runs in its own caller's async context", async () => {
  const storage = new AsyncLocalStorage();
  const queue = createQueue({ concurrency: 1, timeout: 50, retry: { retries: 2, delay: 10 } });
  const seen = [];
  const work =
    (name) =>
    async ({ attempt }) => {
      seen.push([name, storage.getStore()]);
      if (attempt === 1) await sleep(100);
      if (attempt === 2) throw new Error('again');
    };
  const pushes = ['a', 'b'].map((name) => storage.run(name, () => queue.push(work(name))));
  await finish(Promise.all([...pushes, queue.push(work(undefined))]));
  expect(seen).toHaveLength(9);
  for (const [name, store] of seen) expect(store).toBe(name);
});

describe('wrap', () => {
  test('works out options from the arguments, and rejects when that fails', async () => {
    const seen = [];
    const send = wrap((user, size) => `${user}:${size}`, {
      concurrency: 1,
      key: (user) => user.toLowerCase(),
      cost: (_user, size) => size,
      priority: 2,
    });
    send.queue.on('start', ({ key, cost, priority, data }) => seen.push({ key, cost, priority, data }));
    expect(await send('Ann', 3)).toBe('Ann:3');
    await expect(send(null, 1)).rejects.toThrow(TypeError);
    await expect(send('Bo', -1)).rejects.toThrow(/cost must be/);
    expect(seen).toEqual([{ key: 'ann', cost: { calls: 3 }, priority: 2, data: ['Ann', 3] }]);
  });
});
