import { PassThrough } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { createQueue, slidingWindow, spacing, weightedWindow } from '../../src/index.js';
import { clock, finish, sleep, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

async function collect(results, into = []) {
  for await (const result of results) into.push(result);
  return into;
}

function endless() {
  const source = { pulled: 0, closed: false };
  source[Symbol.iterator] = function* () {
    try {
      for (;;) yield source.pulled++;
    } finally {
      source.closed = true;
    }
  };
  return source;
}

const after = (ms) => sleep(ms).then(() => ms);

test('yields in order, or as results come', async () => {
  const queue = createQueue();
  expect(await finish(collect(queue.map([30, 10, 20], after)))).toEqual([30, 10, 20]);
  expect(await finish(collect(queue.map([30, 10, 20], after, { ordered: false })))).toEqual([10, 20, 30]);
  expect(await collect(queue.map([], after))).toEqual([]);
});

test('keeps the queue at its pace, with options from each item, and within its bound', async () => {
  const queue = createQueue({ perKey: () => [spacing({ interval: 100 })], maxQueued: 3 });
  const results = queue.map('ababab', () => performance.now(), { key: (letter) => letter });
  expect(await finish(collect(results))).toEqual([0, 0, 100, 100, 200, 200]);
});

test.each([
  ['a slow consumer', () => 1],
  ['one slow item', (item) => sleep(item === 0 ? 1e6 : 1)],
])('pulls a bounded way ahead of %s', async (_name, work) => {
  const source = endless();
  createQueue({ concurrency: 2 }).map(source, work, { ahead: 5 }).next();
  await clock.tickAsync(1000);
  expect(source.pulled).toBeGreaterThanOrEqual(5);
  expect(source.pulled).toBeLessThanOrEqual(6);
});

test('a break aborts the running, cancels the waiting and closes the source', async () => {
  const queue = createQueue({ concurrency: 3 });
  const source = endless();
  const signals = [];
  const loop = async () => {
    for await (const _ of queue.map(source, (item, { signal }) => signals.push(signal) && sleep(10 + item, signal)))
      break;
    await sleep(0);
    return [source.closed, queue.size, queue.running, signals.map((signal) => signal.aborted)];
  };
  expect(await finish(loop())).toEqual([true, 0, 0, [false, true, true, true]]);
});

test.each([
  [true, [0, 1]],
  [false, []],
])('a failure cancels the rest and closes the source (ordered: %s)', async (ordered, yielded) => {
  const queue = createQueue({ concurrency: 3 });
  const [source, got] = [endless(), []];
  const work = (item) => (item === 2 ? Promise.reject(new Error('two')) : sleep(50).then(() => item));
  await expect(finish(collect(queue.map(source, work, { ordered }), got))).rejects.toThrow('two');
  expect([got, source.closed, queue.size]).toEqual([yielded, true, 0]);
  expect(source.pulled).toBeLessThanOrEqual(17);
});

test('yields a result, and can be left, while the source is stuck', async () => {
  async function* stuck() {
    yield 10;
    await new Promise(() => {});
  }
  const loop = async () => {
    for await (const result of createQueue().map(stuck(), after)) return result;
  };
  expect(await finish(loop())).toBe(10);
});

test("passes on the source's error after the items before it", async () => {
  async function* broken() {
    yield 10;
    throw new Error('source');
  }
  const got = [];
  await expect(finish(collect(createQueue().map(broken(), after), got))).rejects.toThrow('source');
  expect(got).toEqual([10]);
});

test('ends on its signal, even while the source is stuck', async () => {
  const controller = new AbortController();
  const stuck = { [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) };
  setTimeout(() => controller.abort(new Error('enough')), 50);
  await expect(finish(collect(createQueue().map(stuck, after, { signal: controller.signal })))).rejects.toThrow(
    'enough',
  );
});

test('settled goes on after failures, which the stats count, and gives each item with its index', async () => {
  const queue = createQueue();
  const work = (item, { index }) => (item === 'b' ? Promise.reject('bad') : `${item}${index}`);
  const cost = (item) => (item === 'c' ? -1 : 1);
  expect(await collect(queue.map('abcd', work, { settled: true, cost }))).toEqual([
    { status: 'fulfilled', value: 'a0', item: 'a', index: 0 },
    { status: 'rejected', reason: 'bad', item: 'b', index: 1 },
    { status: 'rejected', reason: expect.any(RangeError), item: 'c', index: 2 },
    { status: 'fulfilled', value: 'd3', item: 'd', index: 3 },
  ]);
  expect(queue.stats().failed).toBe(1);
});

test.each([
  ['its signal aborts', (_queue, controller) => controller.abort(new Error('stop')), 'stop'],
  ['its queue closes', (queue) => queue.close(), 'closed'],
])('settled still ends when %s', async (_name, stop, message) => {
  const [queue, controller] = [createQueue({ concurrency: 1 }), new AbortController()];
  setTimeout(() => stop(queue, controller), 25);
  const results = queue.map(endless(), () => sleep(10), { settled: true, signal: controller.signal });
  await expect(finish(collect(results))).rejects.toThrow(message);
});

test('awaited, it does the work once and gives an array, and a slow item holds up no other', async () => {
  const queue = createQueue({ concurrency: 2 });
  const items = Array.from({ length: 100 }, (_, item) => item);
  const mapped = queue.map(items, (item) => sleep(item === 0 ? 1000 : 10).then(() => 2 * item));
  const [first, again] = await finish(Promise.all([mapped, mapped.finally(() => {})]));
  expect([first, again, clock.now, queue.stats().succeeded]).toEqual([items.map((item) => 2 * item), first, 1000, 100]);
  expect(await queue.map([1], () => Promise.reject('no')).catch((error) => error)).toBe('no');
  expect(await queue.map([1], () => Promise.reject('no'), { settled: true })).toMatchObject([{ reason: 'no' }]);
});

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
