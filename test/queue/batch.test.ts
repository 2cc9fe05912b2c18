import { getEventListeners } from 'node:events';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { batch, createQueue, slidingWindow, spacing, tokenBucket } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

/** A batched echo, which notes each batch as `items@time`. */
function echo(queueOptions, options = {}) {
  const queue = createQueue(queueOptions);
  const sent = [];
  const add = batch(queue, (items) => sent.push(`${items.join('')}@${performance.now()}`) && items, options);
  return { queue, sent, add, all: (items) => finish(Promise.allSettled([...items].map((item) => add(item)))) };
}

const tokens = (limit) => slidingWindow({ limit, interval: 1000, unit: 'tokens' });
const byValue = { cost: (item) => ({ tokens: item }) };

test('the items of one tick go together, within maxSize and never across keys', async () => {
  const { sent, all } = echo({}, { maxSize: 3, key: (item) => (item === item.toUpperCase() ? 'upper' : 'lower') });
  expect((await all('abXcdY')).map(({ value }) => value).join('')).toBe('abXcdY');
  expect(sent).toEqual(['abc@0', 'XY@0', 'd@0']);
});

test('a batch fills while it waits for its turn, and is charged what it then holds', async () => {
  const limit = tokens(100);
  const { sent, add } = echo({ limits: [spacing({ interval: 100 }), limit] }, byValue);
  for (let item = 1; item <= 7; item++) await clock.tickAsync(30, add(item));
  expect([sent, limit.remaining()]).toEqual([['1@0', '234@100', '567@200'], 72]);
});

test('linger waits for more, unless the batch is full', async () => {
  const { sent, add } = echo({}, { linger: 50, maxSize: 3 });
  for (const item of 'abcd') await clock.tickAsync(10, add(item));
  await clock.runAllAsync();
  expect(sent).toEqual(['abc@20', 'd@80']);
});

test.each([
  ['maxCost', {}, { maxCost: { tokens: 8 } }, ['35@0', '4@0']],
  ['what its limits can ever fit', { limits: [tokens(8)] }, {}, ['35@0', '4@1000']],
  ['a plain maxCost', { limits: [spacing({ interval: 5 })] }, { cost: Number, maxCost: 8 }, ['35@0', '4@5']],
])('never grows past %s, and an item above that fails alone', async (_name, queueOptions, options, batches) => {
  const { sent, all } = echo(queueOptions, { ...byValue, ...options });
  expect((await all([3, 9, 5, 4])).map(({ reason }) => reason?.name)).toEqual([
    undefined,
    'CostError',
    undefined,
    undefined,
  ]);
  expect(sent).toEqual(batches);
});

test('is split if a limit is lowered under it', async () => {
  const limit = tokens(9);
  const { sent, all, queue } = echo({ limits: [limit] }, byValue);
  queue.holdFor(100);
  setTimeout(() => limit.update({ limit: 5 }), 50);
  await all([2, 3, 4]);
  expect(sent).toEqual(['23@100', '4@1100']);
});

test('an item that is aborted leaves its batch, and the last one takes the batch with it', async () => {
  const limit = tokens(100);
  const { sent, add, queue } = echo({ limits: [limit] }, { ...byValue, key: (item) => item % 2 });
  const controller = new AbortController();
  const outcomes = [add(1), add(3, { signal: controller.signal }), add(2, { signal: controller.signal })].map(track);
  controller.abort('gone');
  await clock.tickAsync(0);
  expect([sent, limit.remaining(), outcomes.map(({ error }) => error), queue.size]).toEqual([
    ['1@0'],
    99,
    [undefined, 'gone', 'gone'],
    0,
  ]);
});

test('close finishes the items of the same tick, and refuses later ones', async () => {
  const { sent, add, queue } = echo({});
  add('a');
  const closed = queue.close();
  await expect(add('b')).rejects.toThrow('closed');
  await finish(closed);
  expect(sent).toEqual(['a@0']);
});

test.each([
  ['an Error among the results', () => ['ok', new Error('bad')], ['ok', 'bad'], 1],
  ['a throw', () => Promise.reject(new Error('down')), ['down', 'down'], 2],
  ['too few results', () => ['ok'], Array(2).fill(expect.stringContaining('each of its 2 items, got 1')), 1],
  ['no array', () => undefined, Array(2).fill(expect.stringContaining('got undefined')), 1],
])('%s reaches the items that it is about', async (_name, fn, expected, attempts) => {
  let calls = 0;
  const add = batch(createQueue({ retry: 1 }), () => ++calls && fn());
  const outcomes = await finish(Promise.allSettled([add(1), add(2)]));
  expect([outcomes.map(({ value, reason }) => value ?? reason.message), calls]).toEqual([expected, attempts]);
});

test.each([
  [() => batch({}, () => []), /queue must be a paceline queue/],
  [() => batch(createQueue(), 5), /fn must be a function/],
  [() => batch(createQueue(), () => [], { maxSize: 0 }), /maxSize must be a whole number of 1/],
  [() => batch(createQueue(), () => [], { maxCost: 5 }), /maxCost needs cost/],
  [() => batch(createQueue(), () => [], { size: 5 }), /Unknown batch option "size"/],
])('%s names its fault', (make, message) => {
  expect(make).toThrow(message);
});

test('every item settles with its own result, is sent again only by a retry, and nothing is left', async () => {
  const item = fc.record({
    tokens: fc.nat(7),
    key: fc.constantFrom('a', 'b'),
    signal: fc.constantFrom(undefined, undefined, 0, 1),
  });
  const steps = fc.array(
    fc.oneof(
      { weight: 9, arbitrary: item },
      { weight: 3, arbitrary: fc.constantFrom(0, 5, 40) },
      fc.constantFrom(5, 5, 'abort 0', 'abort 1', 'clear', 'close'),
    ),
    { maxLength: 60, size: 'max' },
  );
  const settings = fc.record({
    maxQueued: fc.constantFrom(Infinity, 2),
    maxSize: fc.constantFrom(1, 3, 99),
    linger: fc.constantFrom(0, 10),
    fails: fc.nat(2),
  });
  let delivered = 0;
  const holds = fc.asyncProperty(steps, settings, async (plan, { maxQueued, fails, ...options }) => {
    const queue = createQueue({
      limits: [spacing({ interval: 20 }), tokens(12)],
      retry: { retries: 1, delay: 10 },
      maxQueued,
      overflow: 'drop-oldest',
    });
    const controllers = [new AbortController(), new AbortController()];
    const [entries, faults] = [[], []];
    async function send(items, { attempt }) {
      const isValid = items.length <= options.maxSize && new Set(items.map(({ key }) => key)).size === 1;
      if (!isValid || items.reduce((sum, each) => sum + each.tokens, 0) > 12) faults.push('a wrong batch');
      for (const each of items)
        if (++each.sends !== attempt || controllers[each.signal]?.signal.aborted) faults.push('a wrong send');
      await sleep(5);
      if (attempt <= fails) throw new Error('planned');
      return items;
    }
    const add = batch(queue, send, { ...options, key: ({ key }) => key, cost: ({ tokens }) => ({ tokens }) });
    for (const step of plan) {
      if (typeof step === 'number') await clock.tickAsync(step);
      else if (step === 'clear' || step === 'close') queue[step]();
      else if (typeof step === 'string') controllers[step.at(-1)].abort();
      else {
        const each = { ...step, sends: 0 };
        entries.push([each, track(add(each, { signal: controllers[step.signal]?.signal }))]);
      }
    }
    await clock.runAllAsync();
    const isCalm = maxQueued === Infinity && fails < 2 && !plan.some((step) => typeof step === 'string');
    for (const [each, outcome] of entries) {
      expect(outcome.at).toBeDefined();
      if (isCalm || !outcome.error) expect(outcome.value).toBe(each);
      if (outcome.value) delivered++;
    }
    const listeners = controllers.flatMap(({ signal }) => getEventListeners(signal, 'abort'));
    expect([faults, queue.size, queue.running, listeners]).toEqual([[], 0, 0, []]);
  });
  await fc.assert(holds, { seed: 13, numRuns: 500 });
  expect(delivered).toBeGreaterThan(1000);
});

const endings = (outcomes) => outcomes.map(({ error, value, at }) => `${error?.name ?? value}@${at}`);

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
