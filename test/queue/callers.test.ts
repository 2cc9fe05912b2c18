import { PassThrough } from 'node:stream';
import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { batch, createQueue, RetryAfterError, slidingWindow, tokenBucket, weightedWindow } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const never = () => new Promise(() => {});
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

describe('dedupe', () => {
  test('starts and charges nothing for callers whose signal has aborted', async () => {
    const limit = slidingWindow({ limit: 100, interval: '1m' });
    const stop = new AbortController();
    const load = createQueue({ concurrency: 1, limits: [limit] }).wrap(never, {
      dedupe: (id) => id % 9,
      signal: stop.signal,
    });
    const all = Promise.allSettled(Array.from({ length: 50 }, (_, id) => load(id)));
    stop.abort();
    await all;
    expect(limit.remaining()).toBe(99);
  });

  test('tells of each submitted caller that ends', async () => {
    const heard = [];
    const queue = createQueue().on('failure', ({ data, error }) => heard.push(`${data} ${error.name}`));
    for (const deadline of [10, 20]) queue.submit(never, { dedupe: 'a', deadline, data: deadline });
    await clock.runAllAsync();
    expect([heard, queue.stats().failed]).toEqual([['10 DeadlineError', '20 DeadlineError'], 1]);
  });

  test("joins nobody to a task that has outlived its first caller's deadline", async () => {
    const starts = [];
    const load = createQueue({ deadline: 100 }).wrap(() => (starts.push(performance.now()) === 1 ? never() : 'done'), {
      dedupe: 'a',
    });
    const outcomes = [0, 60, 120].map((ms) => track(sleep(ms).then(() => load())));
    await clock.runAllAsync();
    expect([starts, endings(outcomes)]).toEqual([
      [0, 120],
      ['DeadlineError@100', 'DeadlineError@160', 'done@120'],
    ]);
  });

  test("an id names its own caller, and no other's", async () => {
    const queue = createQueue({ paused: true });
    const outcomes = ['a', 'b', 'c'].map((id) => track(queue.push(() => 'done', { dedupe: 'same', id })));
    expect(['a', 'c', 'c'].map((id) => queue.cancel(id))).toEqual([true, true, false]);
    await finish(queue.close());
    expect(endings(outcomes)).toEqual(['CancelledError@0', 'done@0', 'CancelledError@0']);
  });
});

describe('batch', () => {
  const settled = async (promises) =>
    (await finish(Promise.allSettled(promises))).map(({ value, reason }) => value ?? reason.message);

  test('takes the items of one tick, across awaits and from ids.map', async () => {
    const sizes = [];
    const load = batch(createQueue(), (ids) => sizes.push(ids.length) && ids);
    const results = [];
    for await (const id of [1, 2, 3]) results.push(load(id));
    expect([await finish(Promise.all([...results, ...[4, 5].map(load)])), sizes]).toEqual([[1, 2, 3, 4, 5], [5]]);
  });

  test.each([
    [
      'a Map',
      () =>
        new Map([
          [1, 'a'],
          [3, 'c'],
        ]),
      ['c', 'a', expect.stringContaining('no result for this item')],
    ],
    ['a sort in place', (ids) => ids.sort().map(String), ['3', '1', '2']],
    ['a sort and then a splice', (ids) => ids.sort().splice(0).map(String), ['3', '1', '2']],
    ['a reversal', (ids) => ids.reverse().map(String), ['3', '1', '2']],
    ['a sorted copy, looked up', (ids) => ids.map((id) => ids.toSorted().indexOf(id)), [2, 0, 1]],
    ["another realm's errors", (ids) => ids.map(() => runInNewContext('new Error("no")')), ['no', 'no', 'no']],
  ])('gives each item its own result from %s', async (_name, fn, expected) => {
    expect(await settled([3, 1, 2].map(batch(createQueue(), fn)))).toEqual(expected);
  });

  test('answers each promise as it settles, and keeps its slot until the last', async () => {
    const queue = createQueue({ concurrency: 1 });
    const load = batch(queue, (times) =>
      times.map((ms) => sleep(ms).then(() => (ms === 20 ? Promise.reject(new Error()) : ms))),
    );
    const outcomes = [...[10, 20, 30].map(load), sleep(1).then(() => queue.push(() => 'next'))].map(track);
    await clock.runAllAsync();
    expect(endings(outcomes)).toEqual(['10@10', 'Error@20', '30@30', 'next@30']);
  });

  test('does not linger after close', async () => {
    const queue = createQueue();
    const outcome = track(batch(queue, (items) => items, { linger: '1m' })('last'));
    await finish(queue.close());
    expect(endings([outcome])).toEqual(['last@0']);
  });

  test('starts where nothing may wait, if it can at the end of its tick', async () => {
    const load = batch(createQueue({ maxQueued: 0, maxWait: 0 }), (items) => items);
    expect(await settled([1, 2].map(load))).toEqual([1, 2]);
  });

  test('is not put off by the items that follow its first', async () => {
    const queue = createQueue({
      limits: [tokenBucket({ limit: 100, interval: '1s', burst: 5000, initial: 0, unit: 'tokens' })],
    });
    const embed = batch(queue, (sizes) => sizes, { cost: (tokens) => ({ tokens }) });
    const waits = [];
    for (let index = 0; index < 200; index++) {
      const from = performance.now();
      embed(index === 0 ? 300 : 9).then(() => waits.push(performance.now() - from));
      await clock.tickAsync(100);
    }
    await clock.runAllAsync();
    expect([waits.length, waits[0], Math.max(...waits) < 6000]).toEqual([200, 3000, true]);
  });

  test('keeps its order when a lowered limit splits several batches', async () => {
    const limit = slidingWindow({ limit: 100, interval: '1s', unit: 'tokens' });
    const queue = createQueue({ limits: [limit] });
    const sent = [];
    const write = batch(queue, (items) => sent.push(items.join()) && items, {
      maxSize: 3,
      cost: (tokens) => ({ tokens }),
    });
    queue.holdFor(100);
    setTimeout(() => limit.update({ limit: 45 }), 10);
    const results = await settled([20, 21, 22, 50, 23, 1, 24].map(write));
    expect([sent.join(), results[3]]).toEqual(['20,21,22,23,1,24', expect.stringContaining('never fit')]);
  });
});

describe('map', () => {
  async function collect(results) {
    for await (const _ of results);
  }

  test.each([true, false])('starts no waiting item after a failure (ordered: %s)', async (ordered) => {
    const started = [];
    const step = (n) => started.push(n) && sleep(10).then(() => n === 2 && Promise.reject(new Error('two')));
    await expect(finish(collect(createQueue({ concurrency: 1 }).map([1, 2, 3, 4], step, { ordered })))).rejects.toThrow(
      'two',
    );
    expect(started).toEqual([1, 2]);
  });

  test('closes a stream that has no further item ready', async () => {
    const node = new PassThrough({ objectMode: true });
    node.write(1);
    const reasons = [];
    const web = new ReadableStream({
      start: (stream) => stream.enqueue(1),
      cancel: (reason) => void reasons.push(reason),
    });
    for (const source of [node, web]) for await (const _ of createQueue().map(source, (item) => item)) break;
    expect([node.destroyed, reasons.length]).toEqual([true, 1]);
  });

  async function etaAndTruth(options, items, mapOptions = {}) {
    const queue = createQueue(options);
    const all = collect(queue.map(items, () => sleep(20), mapOptions));
    await clock.tickAsync(1500);
    const { etaMs } = queue.inspect();
    await finish(all);
    return [etaMs, performance.now() - 1500, queue.inspect().etaMs];
  }
  const window = (options = {}) => slidingWindow({ limit: 100, interval: '1s', ...options });

  test.each([
    ['a cap', () => ({ concurrency: 4 }), {}],
    ['a window', () => ({ limits: [window()] }), {}],
    ['large costs', () => ({ limits: [window({ unit: 'tokens' })] }), { cost: { tokens: 34 } }],
    [
      'large costs under a weighted window',
      () => ({ limits: [weightedWindow({ limit: 100, interval: '1s', unit: 'tokens' })] }),
      { cost: { tokens: 51 } },
    ],
    ['its own reach', () => ({}), { ahead: 5 }],
    ['one key', () => ({ perKey: () => [window()] }), { key: 'a' }],
  ])('has an ETA that counts the rest of an array, under %s', async (_name, options, mapOptions) => {
    const [eta, truth, after] = await etaAndTruth(options(), Array(mapOptions.cost ? 300 : 1000).fill(0), mapOptions);
    expect(Math.abs(eta / truth - 1)).toBeLessThan(0.25);
    expect(after).toBe(0);
  });

  test('has no ETA over a source of unknown length', async () => {
    expect((await etaAndTruth({ concurrency: 4 }, Array(1000).keys()))[0]).toBeUndefined();
  });
});

describe('stream', () => {
  test('that is left aborts its signal, and one that ends does not', async () => {
    const signals = [];
    async function* source({ signal }) {
      yield signals.push(signal);
    }
    const queue = createQueue();
    for await (const _ of queue.stream(source)) break;
    for await (const _ of queue.stream(source));
    expect([signals.map(({ aborted }) => aborted), queue.stats().succeeded]).toEqual([[true, false], 2]);
  });

  test('closes a Node stream that opens after its timeout, without an uncaught error', async () => {
    const opened = [];
    const open = ({ signal }) => sleep(50).then(() => opened[opened.push(new PassThrough({ signal })) - 1]);
    await expect(finish(createQueue({ timeout: 10 }).stream(open).next())).rejects.toThrow('ran longer');
    expect(opened[0].destroyed).toBe(true);
  });

  test('cancels the bodies of the refusals that it retries, and leaves the last to the consumer', async () => {
    const cancelled = [];
    const refusal = ({ attempt }) =>
      new Response(new ReadableStream({ cancel: () => void cancelled.push(attempt) }), { status: 503 });
    await expect(finish(createQueue({ retry: 2 }).stream(refusal).next())).rejects.toThrow('503');
    expect(cancelled).toEqual([1, 2]);
  });
});

test('a hold ends just the tasks whose deadline it passes, however many holds came before', async () => {
  const queue = createQueue();
  queue.holdFor(100);
  const outcomes = [1000, 300, 600].map((deadline) => track(queue.push(() => 'done', { deadline })));
  for (const ms of [200, 400, 500, 700]) await clock.tickAsync(1, queue.holdFor(ms));
  await clock.runAllAsync();
  expect(endings(outcomes)).toEqual(['done@703', 'DeadlineError@1', 'DeadlineError@3']);
});
