import { describe, expect, test } from 'vitest';
import {
  adaptive,
  CancelledError,
  CostError,
  createQueue,
  fixedWindow,
  fromCallback,
  QueueClosedError,
  QueueFullError,
  queues,
  RetryAfterError,
  slidingWindow,
  spacing,
  TimeoutError,
  tokenBucket,
  WaitTimeoutError,
  wrap,
} from '../../src/index.js';
import { clock, eventLog, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const perSecond = (limit) => slidingWindow({ limit, interval: '1s' });

describe('jobs fed by timers', () => {
  test('five time frames feed one queue while it runs, each with its own retries, and a summary is read', async () => {
    const queue = createQueue({ concurrency: 1 }).on('failure', () => {});
    const frames = { '5m': 5, '15m': 15, '1h': 60, '4h': 240, '1d': 1440 };
    const timers = Object.entries(frames).map(([key, minutes], retry) =>
      setInterval(() => queue.submit(() => Promise.reject(new Error('down')), { key, retry }), minutes * 60_000),
    );
    await clock.tickAsync('24:00:00');
    timers.forEach(clearInterval);
    await finish(queue.whenDrained());
    const summary = Object.keys(frames).map((key) => [queue.stats({ key }).failed, queue.stats({ key }).retried]);
    expect(summary).toEqual([
      [288, 0],
      [96, 96],
      [24, 48],
      [6, 18],
      [1, 4],
    ]);
  });

  test('a queue is filled first and run later; a failure goes to the back, and is then discarded', async () => {
    const discarded = [];
    const queue = createQueue({ concurrency: 1, paused: true, retry: { retries: 1, delay: 0 } });
    queue.on('failure', ({ id }) => discarded.push(id));
    const { order, task } = recorder();
    queue.submit(() => task('bad')().then(() => Promise.reject(new Error('no'))), { id: 'bad' });
    queue.submit(task('good'));
    await clock.tickAsync(1000);
    expect(order).toEqual([]);
    queue.resume();
    await finish(queue.whenDrained());
    expect([order, discarded]).toEqual([['bad', 'good', 'bad'], ['bad']]);
  });
});

describe('named serial queues', () => {
  test('run side by side, each pausing from the end of its last job, with `this` and arguments', async () => {
    const log = [];
    const printer = {
      name: 'printer',
      async print(page) {
        log.push(`${this.name} ${page}@${performance.now()}`);
        await sleep(100);
      },
    };
    for (const name of ['left', 'right']) {
      const print = queues.get(name, { concurrency: 1 }).wrap(printer.print, { gap: 50 });
      for (const page of [1, 2]) print.call(printer, name + page);
    }
    await finish(Promise.all(['left', 'right'].map((name) => queues.get(name).close())));
    expect(log).toEqual(['printer left1@50', 'printer right1@50', 'printer left2@200', 'printer right2@200']);
  });

  test('are destroyed gently or at once, refuse later jobs, and are listed until they have ended', async () => {
    const jobs = ['gentle', 'abrupt'].map((name) =>
      track(queues.get(name, { concurrency: 1 }).pushAll(recorder().tasks(2, 100))),
    );
    queues.get('gentle').close();
    queues.get('abrupt').close({ cancel: true });
    await expect(queues.get('gentle').take()).rejects.toThrow(QueueClosedError);
    expect(queues.names()).toEqual(['gentle', 'abrupt']);
    await clock.tickAsync(100);
    expect(queues.names()).toEqual(['gentle']);
    await clock.runAllAsync();
    expect([queues.names(), jobs[0].value, jobs[1].error]).toEqual([[], [0, 1], expect.any(CancelledError)]);
  });
});

describe('one worker', () => {
  test('takes any arguments and a callback, n at a time per period, with live counts', async () => {
    const limit = perSecond(2);
    const worker = (a, b, done) => setTimeout(() => (b ? done(null, a / b) : done(new Error('by zero'))), 100);
    const divide = wrap(fromCallback(worker), { limits: [limit], concurrency: 2, maxTransit: 200 });
    const results = [divide(6, 3), divide(1, 0), divide(8, 2)].map(track);
    expect([divide.queue.stats(), limit.remaining()]).toMatchObject([{ size: 1, running: 2 }, 0]);
    await clock.runAllAsync();
    expect(results).toEqual([
      { value: 2, at: 100 },
      { error: new Error('by zero'), at: 100 },
      { value: 4, at: 1200 },
    ]);
    expect([divide.queue.stats(), limit.remaining()]).toMatchObject([{ succeeded: 2, failed: 1 }, 1]);
  });

  test('has a bounded length and a run timeout, is edited live, reports its state and can die', async () => {
    const work = wrap(({ signal }, ms) => sleep(ms, signal), {
      context: true,
      concurrency: 1,
      maxQueued: 2,
      timeout: 100,
    });
    const log = eventLog(work.queue, 'full', 'empty', 'drain');
    const calls = [500, 500, 500, 500].map((ms) => track(work(ms)));
    work.queue.configure({ timeout: '1s' });
    setTimeout(() => work.queue.clear(), 200);
    await clock.runAllAsync();
    expect(calls.map((call) => call.error?.constructor)).toEqual([
      TimeoutError,
      undefined,
      CancelledError,
      QueueFullError,
    ]);
    expect(log).toEqual(['full@0', 'empty@200', 'drain@600']);
  });

  test('keeps its tasks in a store of its own, here last in, first out', async () => {
    const [stack, blocked] = [[], new Set()];
    const store = {
      add: (task) => stack.unshift(task),
      remove: (task) => stack.splice(stack.indexOf(task), 1),
      peek: () => stack.find((task) => !blocked.has(task.key)),
      block: (key) => blocked.add(key),
      unblock: (key) => blocked.delete(key),
      list: (key) => stack.filter((task) => task.key === key),
    };
    const queue = createQueue({ store, concurrency: 1, perKey: () => [perSecond(1)] });
    const { order, task } = recorder();
    for (const id of ['a1', 'b1', 'c1', 'b2', 'a2']) queue.push(task(id), { id, key: id[0] });
    queue.cancel('c1');
    await clock.runAllAsync();
    expect([order, stack]).toEqual([['a1', 'b2', 'a2', 'b1'], []]);
  });
});

test('an array goes in and an array comes out, under a sliding window and a cap on running tasks', async () => {
  const { starts, tasks } = recorder();
  expect(await finish(createQueue({ limits: [perSecond(3)], concurrency: 2 }).pushAll(tasks(5, 100)))).toEqual([
    0, 1, 2, 3, 4,
  ]);
  expect(starts).toEqual([0, 0, 100, 1000, 1000]);
});

describe('limits per tick', () => {
  test('are fractional and change live in step, with hooks, and plain values as tasks', async () => {
    const limit = fixedWindow({ limit: 1.5, interval: 1000 });
    const queue = createQueue({ limits: [limit] });
    const log = eventLog(queue, 'busy', 'throttled', 'start', 'unthrottled', 'drain');
    setTimeout(() => limit.update({ interval: 500 }), 1200);
    expect(await finish(queue.pushAll(['a', null, () => 'c', async () => 'd']))).toEqual(['a', null, 'c', 'd']);
    expect(log.join(' ')).toBe(
      'busy@0 start@0 throttled@0 start@1000 start@1000 start@1500 unthrottled@1500 drain@1500',
    );
  });

  test('speed up and slow down within bounds', async () => {
    const limit = adaptive(fixedWindow({ limit: 2, interval: 100 }), { min: 2, max: 5 });
    const queue = createQueue({ limits: [limit] });
    await finish(queue.pushAll(recorder().tasks(40)));
    const fastest = limit.limit;
    await finish(
      Promise.allSettled(
        [1, 2, 3].map((n) => queue.push(() => Promise.reject(new RetryAfterError(1)), { delay: n * 200 })),
      ),
    );
    expect([fastest, limit.limit]).toEqual([5, 2]);
  });

  test('overflow through a handler and an error of their own', async () => {
    class Shed extends QueueFullError {}
    const overflow = (_newcomer, waiting) => ({
      drop: waiting.find((task) => task.data === 'optional'),
      error: new Shed(),
    });
    const queue = createQueue({ paused: true, maxQueued: 2, overflow });
    const turns = ['vital', 'optional', 'vital', 'vital'].map((data) => track(queue.take({ data })));
    await clock.tickAsync(0);
    expect(turns.map((turn) => turn.error instanceof Shed)).toEqual([false, true, false, true]);
  });
});

test.each([
  ['in bursts', slidingWindow, [0, 0, 'gave up at 600']],
  ['evenly spaced', spacing, [0, 500, 'gave up at 600']],
])('calls go %s, and give up after waiting too long', async (_name, make, expected) => {
  const queue = createQueue({ limits: [make({ limit: 2, interval: '1s' })], maxWait: 600 });
  const calls = [1, 2, 3].map(() => track(queue.push(() => performance.now())));
  await clock.runAllAsync();
  expect(calls.map((call) => (call.error instanceof WaitTimeoutError ? `gave up at ${call.at}` : call.value))).toEqual(
    expected,
  );
});

describe('a token bucket', () => {
  test('charges each task its cost from the starting tokens, caps the queued cost and refuses more than it holds', async () => {
    const queue = createQueue({ limits: [tokenBucket({ limit: 10, interval: '1s', initial: 4 })], maxQueuedCost: 8 });
    const turns = [4, 5, 4, 3, 11].map((cost) => track(queue.take({ cost })));
    await clock.runAllAsync();
    expect(turns.map((turn) => turn.error?.constructor ?? turn.at)).toEqual([0, 500, QueueFullError, 800, CostError]);
  });

  test('has a length, and cancels one task by its promise or all', () => {
    const queue = createQueue({ limits: [tokenBucket({ limit: 1, interval: '1s', initial: 0 })] });
    const [, second] = [1, 2, 3].map(() => queue.take());
    expect([queue.size, queue.cancel(second), queue.cancel(second), queue.size]).toEqual([3, true, false, 2]);
    queue.clear();
    expect([queue.size, clock.countTimers()]).toEqual([0, 0]);
  });

  test('with a hard cap per named interval is tried without waiting, answers 429 at once and tells what is left', async () => {
    const bucket = tokenBucket({ limit: 2, interval: 'minute' });
    const queue = createQueue({ limits: [bucket, fixedWindow({ limit: 2, interval: 'minute' })] });
    expect([queue.tryTake(), bucket.remaining(), queue.tryTake(), queue.tryTake()]).toEqual([true, 1, true, false]);
    await clock.tickAsync(45_000);
    expect(bucket.remaining()).toBe(1.5);
    await expect(queue.take({ maxWait: 0 })).rejects.toMatchObject({ name: 'WaitTimeoutError', retryAfterMs: 15_000 });
  });

  test('throttles bytes under a parent bucket', async () => {
    const kilobytes = (limit) => tokenBucket({ limit: limit * 1000, interval: 'second', unit: 'bytes' });
    const parent = kilobytes(10);
    const [first, second] = [8, 8].map((limit) => createQueue({ limits: [kilobytes(limit), parent] }));
    const sends = [first, second, first].map((queue) => queue.take({ cost: { bytes: 6000 } }));
    expect(await finish(Promise.all(sends))).toEqual([0, 200, 800]);
  });
});

describe('throttled functions', () => {
  test.each([
    ['windowed', fixedWindow, [0, 900, 1000, 1000]],
    ['strict', slidingWindow, [0, 900, 1000, 1900]],
  ])('share one %s budget, and tell of delayed calls with their arguments', async (_name, make, expected) => {
    const delayed = [];
    const queue = createQueue({ limits: [make({ limit: 2, interval: 1000 })] }).on('delayed', ({ data }) =>
      delayed.push(data),
    );
    const [read, write] = [1, 2].map(() => queue.wrap(() => performance.now()));
    const first = read('a');
    await clock.tickAsync(900);
    const calls = [first, write('b'), read('c', 1), write('d')];
    expect([queue.size, delayed]).toEqual([2, [['c', 1], ['d']]]);
    expect(await finish(Promise.all(calls))).toEqual(expected);
  });

  test('are all aborted by one signal: the running, the waiting and the later', async () => {
    const controller = new AbortController();
    const call = wrap(() => sleep(100), { limits: [perSecond(1)], signal: controller.signal });
    const calls = [call(), call()];
    controller.abort('stop');
    expect(await Promise.allSettled([...calls, call()])).toEqual(Array(3).fill({ status: 'rejected', reason: 'stop' }));
  });

  test('are switched off, and then run unlimited and uncharged', async () => {
    const limit = perSecond(2);
    const queue = createQueue({ limits: [limit], concurrency: 1 });
    const { starts, tasks } = recorder();
    queue.pushAll(tasks(4, 100));
    queue.configure({ enabled: false });
    expect([starts, limit.remaining()]).toEqual([[0, 0, 0, 0], 1]);
  });
});

test('a turn is awaited with a signal, then counted from when it is done, or not at all', async () => {
  const queue = createQueue({ limits: [perSecond(1)], maxTransit: Infinity });
  const used = await queue.acquire();
  const controller = new AbortController();
  const abandoned = track(queue.acquire({ signal: controller.signal }));
  controller.abort('bored');
  setTimeout(() => used.release(), 300);
  const unused = await finish(queue.acquire());
  unused.release(0);
  expect([abandoned.error, unused.waited, queue.tryTake(), queue.tryTake()]).toEqual(['bored', 1300, true, false]);
});

test('turns are awaited one or several at a time, and pace a polling loop without drift or overlap', async () => {
  const queue = createQueue({ limits: [spacing({ interval: 100 })] });
  const polls = [];
  const loop = async () => {
    for (const [takes, cost] of [
      [30, 1],
      [70, 1],
      [250, 1],
      [10, 3],
      [0, 1],
    ]) {
      const waited = await queue.take({ cost });
      polls.push([performance.now(), waited]);
      await sleep(takes);
    }
  };
  await finish(loop());
  expect(polls).toEqual([
    [0, 0],
    [100, 70],
    [200, 30],
    [450, 0],
    [750, 290],
  ]);
});

test.each([
  ['serial', 1, [0, 100, 1050, 1150]],
  ['concurrent', Infinity, [0, 0, 1050, 1050]],
])('%s runs per interval keep a safety buffer, and call back on each result', async (_name, concurrency, expected) => {
  const results = [];
  const queue = createQueue({ limits: [perSecond(2)], concurrency, maxTransit: 50 }).on('success', ({ result }) =>
    results.push(result),
  );
  const { starts, tasks } = recorder();
  await finish(queue.pushAll(tasks(4, 100)));
  expect([starts, results]).toEqual([expected, [0, 1, 2, 3]]);
});

test('one call per period can make the next wait longer or not at all, and be cancelled', async () => {
  const queue = createQueue({ limits: [spacing({ interval: 100 })] });
  queue.push(() => queue.holdFor(500));
  const free = track(queue.push(({ setCost }) => setCost(0)));
  const [next, later, cancelled] = [1, 2, 3].map(() => track(queue.take()));
  setTimeout(() => queue.clear(), 650);
  await clock.runAllAsync();
  expect([free.at, next.at, later.at, cancelled.error]).toEqual([500, 500, 600, expect.any(CancelledError)]);
});

test('priorities keep their order within, with a wait timeout, a length, the amount used and the time to a turn', async () => {
  const limit = perSecond(1);
  const queue = createQueue({ limits: [limit] });
  const { order, task } = recorder();
  for (const [index, priority] of [0, 0, 5, -2.5, 5, 0].entries()) queue.push(task(index), { priority });
  const impatient = track(queue.take({ priority: -9, maxWait: '2s' }));
  expect([queue.size, limit.limit - limit.remaining(), queue.estimate({ priority: 5 })]).toEqual([6, 1, 3000]);
  await clock.runAllAsync();
  expect([order, impatient.at, impatient.error.name]).toEqual([[0, 2, 4, 1, 5, 3], 2000, 'WaitTimeoutError']);
});

test('calls over the limit are rejected, not queued, by a limiter that is reached by its name', async () => {
  queues.get('login', { limits: [perSecond(1)], maxWait: 0 });
  const calls = await Promise.allSettled([1, 2].map(() => queues.get('login').push(() => 'in')));
  expect(calls).toMatchObject([{ value: 'in' }, { reason: { name: 'WaitTimeoutError', retryAfterMs: 1000 } }]);
  await queues.get('login').close();
});
