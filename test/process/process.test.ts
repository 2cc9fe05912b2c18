import FakeTimers from '@sinonjs/fake-timers';
import { describe, expect, test, vi } from 'vitest';
import { createQueue, spacing } from '../../src/index.js';
import { run } from '../support/run-script.js';

const printsAndExits = (printed) => ({ printed, stderr: '', status: 0 });

describe('the process', () => {
  test('exits when the queue is idle, whatever its windows, holds and timeouts', () => {
    const outcome = run(`
      const limits = () => [slidingWindow({ limit: 2, interval: '1d' })];
      const queue = createQueue({ limits: limits(), perKey: limits, concurrency: 1, timeout: '1h', maxWait: '1h', maxTransit: '1h' });
      await queue.pushAll([1, 2], { key: 'a' });
      queue.cancel(queue.take());
      queue.holdFor('1h');
      console.log(queue.size, process.getActiveResourcesInfo().filter((name) => /Timeout|Port/.test(name)));`);
    expect(outcome).toEqual(printsAndExits('0 []'));
  });

  test.each([
    ['a limit', `const queue = createQueue({ limits: [spacing({ interval: 300 })] }); queue.take();`],
    ['a pause', `const queue = createQueue({ paused: true }); setTimeout(() => queue.resume(), 300).unref();`],
  ])('is kept alive by a task that waits on %s', (_name, setUp) => {
    expect(run(`${setUp} queue.push(() => console.log('ran'));`)).toEqual(printsAndExits('ran'));
  });

  test.each([
    ['a submitted task that fails', `createQueue().submit(() => { throw new Error('unheard'); });`],
    ['a listener that throws', `createQueue().on('start', () => { throw new Error('unheard'); }).take();`],
  ])('hears of %s, if no listener does', (_name, script) => {
    expect(run(script)).toMatchObject({ status: 1, stderr: expect.stringContaining('unheard') });
  });

  test('gets to its timers during a backlog of quick tasks', () => {
    const script = `
      let ran = 0;
      const work = async () => { ran++; for (const end = performance.now() + 1; performance.now() < end; ); };
      const all = createQueue({ concurrency: 1 }).pushAll(Array(300).fill(work));
      await tick();
      const seen = ran;
      await all;
      console.log(seen < 100, ran);`;
    expect(run(script)).toEqual(printsAndExits('true 300'));
  });

  test.each([
    ['map', `for await (const _ of createQueue().map(items, work));`],
    ['a bounded map', `for await (const _ of createQueue({ concurrency: 2, maxQueued: 2 }).map(items, work));`],
    [
      'whenRoom',
      `const queue = createQueue({ concurrency: 2, maxQueued: 5 });
      for (const _ of items) { await queue.whenRoom(); queue.submit(work); }
      await queue.whenDrained();`,
    ],
    [
      'callers of a bounded queue',
      `const queue = createQueue({ concurrency: 2, maxQueued: 20 });
      await Promise.all(items.slice(0, 10).map(async () => { for (let n = 0; n < 30; n++) await queue.push(work); }));`,
    ],
  ])('gets to its timers while quick tasks come from %s', (_name, job) => {
    const script = `
      let ran = 0;
      const items = Array(300).fill(0);
      const work = async () => { ran++; for (const end = performance.now() + 1; performance.now() < end; ); };
      const seen = tick().then(() => ran);
      ${job}
      console.log(await seen < 100, ran);`;
    expect(run(script)).toEqual(printsAndExits('true 300'));
  });

  test('hears nothing of cancelled tasks', () => {
    const script = `const queue = createQueue({ paused: true }); queue.take(); queue.pushAll([1, 2]); queue.submit(() => {}); queue.clear();`;
    expect(run(script)).toEqual(printsAndExits(''));
  });
});

test.each([
  ['return', `const all = times(() => queue.push(() => 1));`],
  ['throw', `const all = times(() => queue.push(() => { throw 0; }));`],
  [
    'are aborted',
    `const stop = new AbortController(); const all = times(() => queue.take({ signal: stop.signal })); stop.abort();`,
  ],
  [
    'abort the next',
    `const stops = times(() => new AbortController()); const all = stops.map(({ signal }, n) => queue.push(() => stops[n + 1]?.abort(), { signal }));`,
  ],
  [
    'push the next',
    `let pushed = 1; const all = []; const next = () => { if (pushed++ < 50000) all.push(queue.push(next)); }; queue.configure({ concurrency: Infinity }); queue.submit(next);`,
  ],
  [
    'are cancelled by a listener',
    `const all = times((n) => queue.take({ id: n })); queue.on('dropped', ({ id }) => queue.cancel(id + 1)).cancel(0);`,
  ],
])('50,000 tasks that %s synchronously overflow no stack', (name, pushes) => {
  const outcome = run(`
    const queue = createQueue({ concurrency: 1, paused: true });
    const times = (make) => Array.from({ length: 50000 }, (_, n) => make(n));
    ${pushes}
    const settled = Promise.allSettled(all);
    queue.resume();
    await queue.whenDrained();
    const { succeeded, failed, dropped } = queue.stats();
    console.log(succeeded + failed + dropped, (await settled).some(({ reason }) => reason instanceof RangeError));`);
  expect(outcome, name).toEqual(printsAndExits('50000 false'));
});

test('neither a policy nor a signal keeps a finished queue, and a queue keeps no finished task', () => {
  const outcome = run(`
    const limits = [spacing({ interval: 2 }), concurrency(1)];
    const { signal } = new AbortController();
    const lasting = createQueue({ limits, maxTransit: '1h' });
    async function use() {
      const [listener, data] = [() => {}, {}];
      await createQueue({ limits, signal }).on('drain', listener).pushAll([1, 2, 3], { signal });
      await lasting.pushAll([() => data, () => data], { data, key: 'a' });
      return [new WeakRef(listener), new WeakRef(data)];
    }
    const references = await use();
    await heap();
    console.log(references.map((reference) => reference.deref()), lasting.size, signal.aborted);`);
  expect(outcome).toEqual(printsAndExits('[ undefined, undefined ] 0 false'));
});

test('the ESM and CJS copies share named queues and budgets, and know each other’s errors', () => {
  const outcome = run(`
    const cjs = require('paceline');
    const limits = [cjs.slidingWindow({ limit: 1, interval: '1h' })];
    const refused = await createQueue({ retry: 1 }).push(({ attempt, waited }) => {
      if (attempt === 1) throw new cjs.RetryAfterError(400);
      return waited >= 400;
    });
    console.log(
      cjs.createQueue !== createQueue,
      cjs.queues.get('one') === esm.queues.get('one'),
      new cjs.TimeoutError() instanceof esm.TimeoutError,
      createQueue({ limits, maxTransit: '1s' }).tryTake() && !cjs.createQueue({ limits }).tryTake(),
      refused,
    );`);
  expect(outcome).toEqual(printsAndExits('true true true true true'));
});

test.each([
  ['vitest', () => vi.useFakeTimers() && { tick: vi.advanceTimersByTimeAsync, uninstall: vi.useRealTimers }],
  ['sinon', () => ((clock) => ({ tick: clock.tickAsync, uninstall: clock.uninstall }))(FakeTimers.install())],
])("%s's fake timers drive a queue that was made before they were installed", async (_name, install) => {
  const queue = createQueue({ limits: [spacing({ interval: '1h' })] });
  const { tick, uninstall } = install();
  const counts = [];
  try {
    queue.pushAll([1, 2]);
    for (const ms of [3_599_999, 1]) {
      await tick(ms);
      counts.push(queue.stats().succeeded);
    }
  } finally {
    uninstall();
  }
  expect(counts).toEqual([1, 2]);
});
