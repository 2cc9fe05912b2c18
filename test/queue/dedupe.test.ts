import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createQueue, pool, slidingWindow, spacing } from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

test('50 callers of one id share one call and one charge, and nothing is cached', async () => {
  const limit = slidingWindow({ limit: 5, interval: '1h' });
  let calls = 0;
  const load = createQueue({ limits: [limit], maxWait: 0 }).wrap((id) => sleep(10).then(() => `${id} ${++calls}`), {
    dedupe: (id) => id,
  });
  const results = await finish(Promise.all([...Array(50).fill('__proto__'), ''].map((id) => load(id))));
  expect([new Set(results), await finish(load('')), limit.remaining()]).toEqual([
    new Set(['__proto__ 1', ' 2']),
    ' 3',
    2,
  ]);
});

test("a caller's signal, maxWait, deadline and cancel end that caller alone", async () => {
  const queue = createQueue();
  queue.holdFor(100);
  const controller = new AbortController();
  const promises = [{ signal: controller.signal }, { maxWait: 20 }, { deadline: 130 }, {}, { maxWait: 100 }].map(
    (options) => queue.push(() => sleep(50).then(() => 'done'), { dedupe: 'a', ...options }),
  );
  const outcomes = promises.map(track);
  controller.abort();
  expect(queue.cancel(promises[3])).toBe(true);
  await clock.runAllAsync();
  expect(outcomes.map(({ error, value, at }) => `${value ?? error.name}@${at}`)).toEqual([
    'AbortError@0',
    'WaitTimeoutError@20',
    'DeadlineError@130',
    'CancelledError@0',
    'done@150',
  ]);
});

test('the work stops when all have left, and a later caller starts it anew', async () => {
  const queue = createQueue();
  const signals = [];
  const work = ({ signal }) => sleep(100, signals.push(signal));
  for (const deadline of [10, 20]) track(queue.push(work, { dedupe: 'a', deadline }));
  await clock.tickAsync(19);
  expect(signals[0].aborted).toBe(false);
  await clock.tickAsync(1);
  await finish(queue.push(work, { dedupe: 'a' }));
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, false]);
});

test('a joiner raises the priority, and never lowers it', async () => {
  const queue = createQueue({ concurrency: 1, paused: true });
  const { order, task } = recorder();
  for (const [dedupe, priority] of [
    ['a', 0],
    ['b', 0],
    ['c', 1],
    ['b', 2],
    ['b', -1],
  ])
    queue.push(task(dedupe), { dedupe, priority });
  await finish(queue.close());
  expect(order).toEqual(['b', 'c', 'a']);
});

test('in a map, a repeated item is worked on once', async () => {
  const { order, task } = recorder();
  const results = [];
  const loop = async () => {
    for await (const result of createQueue().map('abab', (item) => task(item, 5)(), { dedupe: String }))
      results.push(result);
  };
  await finish(loop());
  expect([results.join(''), order.join('')]).toEqual(['abab', 'ab']);
});

test('every caller settles, a value never runs twice at once, and nothing is left', async () => {
  const maybe = (...values) => fc.constantFrom(undefined, undefined, ...values);
  const push = fc.record({
    dedupe: fc.constantFrom('a', 'b', 'c'),
    maxWait: maybe(0, 30),
    deadline: maybe(40, 200),
    priority: maybe(1),
    signal: maybe(0, 1),
    fails: fc.nat(3),
  });
  const steps = fc.array(
    fc.oneof(
      { weight: 6, arbitrary: push },
      fc.constantFrom(5, 25, 80),
      fc.constantFrom(5, 'abort 0', 'abort 1', 'clear', 'close'),
    ),
    { maxLength: 40, size: 'max' },
  );
  let joined = 0;
  const holds = fc.asyncProperty(steps, maybe(1), async (plan, maxQueued) => {
    const queue = createQueue({
      limits: [spacing({ interval: 20 })],
      retry: { retries: 2, delay: 10 },
      maxQueued,
      overflow: 'drop-oldest',
    });
    const controllers = [new AbortController(), new AbortController()];
    const [running, outcomes] = [new Map(), []];
    let overlaps = 0;
    for (const step of plan) {
      if (typeof step === 'number') await clock.tickAsync(step);
      else if (step === 'clear' || step === 'close') queue[step]();
      else if (typeof step === 'string') controllers[step.at(-1)].abort();
      else {
        const { fails, signal, ...options } = step;
        const work = async (context) => {
          if (running.get(step.dedupe)?.aborted === false) overlaps++;
          running.set(step.dedupe, context.signal);
          await sleep(15);
          if (!context.signal.aborted) running.delete(step.dedupe);
          if (context.attempt <= fails) throw new Error('planned');
          return step.dedupe;
        };
        const from = performance.now();
        outcomes.push({
          step,
          from,
          outcome: track(queue.push(work, { ...options, signal: controllers[signal]?.signal })),
        });
      }
    }
    await clock.runAllAsync();
    for (const { step, from, outcome } of outcomes) {
      expect(outcome.at - from).toBeLessThanOrEqual(step.deadline ?? Infinity);
      if (!outcome.error) expect(outcome.value).toBe(step.dedupe);
    }
    joined += outcomes.filter(({ outcome }) => outcome.value).length - queue.stats().succeeded;
    const listeners = controllers.flatMap(({ signal }) => getEventListeners(signal, 'abort'));
    expect([overlaps, queue.size, queue.running, listeners]).toEqual([0, 0, 0, []]);
  });
  await fc.assert(holds, { seed: 13, numRuns: 500 });
  expect(joined).toBeGreaterThan(100);
});

test('a value joins only calls of one wrapped function, with one key and one `this`', async () => {
  const queue = createQueue();
  const options = { dedupe: (id) => id, key: (_id, key) => key };
  const named = (kind) =>
    async function (id, key) {
      return [this?.name, key, kind, id].filter(Boolean).join(' ');
    };
  const [getUser, getOrder] = ['user', 'order'].map((kind) => queue.wrap(named(kind), options));
  const [acme, globex] = [{ name: 'acme' }, { name: 'globex' }];
  const calls = () => [
    getUser(7),
    getOrder(7),
    getUser(7, 'east'),
    getUser.call(acme, 7),
    getUser.call(globex, 7),
    queue.push(async () => 'plain', { dedupe: 7 }),
    queue.push(async () => 'plain east', { dedupe: 7, key: 'east' }),
  ];
  const expected = ['user 7', 'order 7', 'east user 7', 'acme user 7', 'globex user 7', 'plain', 'plain east'];
  expect(await Promise.all([...calls(), ...calls()])).toEqual([...expected, ...expected]);
  expect(queue.stats().succeeded).toBe(7);
});

test('two maps, or two pools, do not join each other', async () => {
  const [queue, dedupe] = [createQueue(), () => 7];
  const maps = ['user', 'order'].map((kind) => queue.map([7], async () => kind, { dedupe }));
  const pools = ['user', 'order'].map((kind) => pool(queue, ['east'], async () => kind, { dedupe })());
  expect((await finish(Promise.all([...maps, ...pools]))).flat()).toEqual(['user', 'order', 'user', 'order']);
});

const never = () => new Promise(() => {});
const endings = (outcomes) => outcomes.map(({ error, value, at }) => `${error?.name ?? value}@${at}`);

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
