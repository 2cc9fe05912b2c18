import { describe, expect, test } from 'vitest';
import { concurrency, createQueue, slidingWindow, spacing, tokenBucket } from '../../src/index.js';
import { clock, finish, recorder, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const perSecond = (limit, unit = undefined) => slidingWindow({ limit, interval: 1000, unit });

describe('keys', () => {
  test('take turns at equal priority, whatever their text', async () => {
    const queue = createQueue({ concurrency: 1, paused: true });
    const { order, task } = recorder();
    for (const key of ['__proto__', '', undefined]) queue.pushAll([task(key), task(key)], { key });
    queue.push(task('urgent'), { key: '', priority: 1 });
    await finish(queue.close());
    expect(order).toEqual(['urgent', '__proto__', undefined, '', '__proto__', undefined, '']);
  });

  test('can be held, cleared and counted one by one', async () => {
    const queue = createQueue();
    queue.holdFor('1s', { key: '' });
    queue.holdFor('2s', { key: 'b' });
    queue.holdFor(5, { key: '' });
    const [held, cleared, free] = ['', 'b', 'c'].map((key) => track(queue.take({ key })));
    queue.clear({ key: 'b' });
    queue.clear({ key: 'unknown' });
    expect(queue.stats({ key: '' }).size).toBe(1);
    await clock.runAllAsync();
    expect([held.at, cleared.error.name, free.at]).toEqual([1000, 'CancelledError', 0]);
    expect(queue.stats({ key: 'b' })).toEqual({ size: 0, running: 0, succeeded: 0, failed: 0, retried: 0, dropped: 1 });
  });

  test('are not asked again while they are blocked', async () => {
    let questions = 0;
    const blocked = { waitFor: () => ++questions && 1e6, charge() {} };
    const queue = createQueue({ concurrency: 1, perKey: (key) => (key === 'free' ? [] : [{ ...blocked }]) });
    for (let key = 0; key < 1000; key++) queue.take({ key: `${key}` });
    questions = 0;
    await queue.pushAll(recorder().tasks(100), { key: 'free' });
    expect([questions, queue.size]).toEqual([0, 1000]);
  });

  test('are forgotten when their limits have run out, and not before', async () => {
    let made = 0;
    const queue = createQueue({ perKey: () => [perSecond(++made && 2)] });
    await queue.take({ key: 'a' });
    await clock.tickAsync(999);
    await queue.take({ key: 'a' });
    expect([made, clock.countTimers()]).toEqual([1, 0]);
    await clock.tickAsync(1000);
    await queue.take({ key: 'a' });
    expect([made, queue.stats({ key: 'a' }).succeeded]).toEqual([2, 3]);
  });

  test('keep an updated policy, and a bucket that has filled past its start', async () => {
    const policies = [];
    const perKey = (key) => {
      policies.push(key === 'updated' ? perSecond(5) : tokenBucket({ limit: 5, interval: 1000, initial: 1 }));
      return policies.slice(-1);
    };
    const queue = createQueue({ perKey });
    await Promise.all([queue.take({ key: 'updated' }), queue.take({ key: 'filled' })]);
    policies[0].update({ limit: 1 });
    await clock.tickAsync(60_000);
    expect([queue.tryTake({ key: 'updated', cost: 2 }), queue.tryTake({ key: 'filled', cost: 5 })]).toEqual([
      false,
      true,
    ]);
  });

  test('pay for a cost that is corrected after they were forgotten', async () => {
    const queue = createQueue({ perKey: () => [perSecond(10, 'tokens')] });
    const setCost = await queue.push((context) => context.setCost, { key: 'a' });
    await clock.tickAsync(60);
    setCost({ tokens: 10 });
    expect(await finish(queue.take({ key: 'a', cost: { tokens: 1 } }))).toBe(1000);
  });

  test('get new policies from a new perKey at once', async () => {
    const queue = createQueue({ perKey: () => [spacing({ interval: '1h' })] });
    const { starts, tasks } = recorder();
    setTimeout(() => queue.configure({ perKey: () => [spacing({ interval: 10 })] }), 100);
    await finish(queue.pushAll(tasks(3), { key: 'a' }));
    expect(starts).toEqual([0, 100, 110]);
  });
});

describe('a policy that is shared', () => {
  test('is one budget, on which queues take turns', async () => {
    const limits = [concurrency(1)];
    const { order, task } = recorder();
    const all = ['a', 'b', 'c'].map((name) => createQueue({ limits }).pushAll([1, 2, 3].map(() => task(name, 10))));
    await finish(Promise.all(all));
    expect([order.join(''), performance.now()]).toEqual(['aabcabcbc', 90]);
  });

  test.each([
    ['a refund', ({ setCost }) => sleep(100).then(() => setCost(0))],
    ['an update', (_context, policy) => sleep(100).then(() => policy.update({ limit: 2 }))],
  ])('wakes another queue on %s', async (_name, work) => {
    const policy = perSecond(1);
    createQueue({ limits: [policy] }).push((context) => work(context, policy));
    expect(await finish(createQueue({ limits: [policy] }).take())).toBe(100);
  });

  test("does not starve one queue's heavy task with another's light ones", async () => {
    const limits = [tokenBucket({ limit: 10, interval: 1000, initial: 0 })];
    createQueue({ limits }).pushAll(recorder().tasks(100));
    expect(await finish(createQueue({ limits }).take({ cost: 10 }))).toBe(1100);
  });

  test('does not starve a queue that needs two budgets, each kept busy by another queue', async () => {
    const [first, second] = [concurrency(1), concurrency(1)];
    createQueue({ limits: [first] }).pushAll(recorder().tasks(100, 70));
    createQueue({ limits: [second] }).pushAll(recorder().tasks(100, 101));
    expect(await finish(createQueue({ limits: [first, second] }).take())).toBeLessThan(700);
  });

  test.each(['pause', 'holdFor'])('is not kept from others by a queue after %s', async (method) => {
    const policy = tokenBucket({ limit: 10, interval: 1000, initial: 0 });
    const stopped = createQueue({ perKey: () => [policy] });
    stopped.take({ key: 'a', cost: 10 });
    const other = track(createQueue({ limits: [policy] }).take());
    stopped[method]('1h');
    stopped.take({ key: 'b', cost: 10 });
    await clock.tickAsync(500);
    expect(other.at).toBe(100);
  });

  test('serves the keys that wait on it by priority and in turn, and asks only the first', async () => {
    const parent = spacing({ interval: 10 });
    let questions = 0;
    const counted = {
      waitFor: (amount, now) => ++questions && parent.waitFor(amount, now),
      charge: (amount, at) => parent.charge(amount, at),
    };
    const queue = createQueue({ perKey: () => [counted] });
    const { order, starts, task } = recorder();
    for (let key = 0; key < 200; key++) queue.push(task(key), { key: `${key}`, priority: key === 150 ? 1 : 0 });
    await clock.runAllAsync();
    expect([order.slice(0, 4), starts.at(-1)]).toEqual([[0, 150, 1, 2], 1990]);
    expect(questions).toBeLessThan(2000);
  });

  test('serves keys that each need two of them, and were first in line for different ones', async () => {
    const policies = [perSecond(2), perSecond(2, 'tokens')];
    const queue = createQueue({ perKey: () => policies });
    const needBoth = (...keys) => keys.map((key) => queue.take({ key, cost: { calls: 1, tokens: 1 } }));
    queue.take({ key: 'uses up the tokens', cost: { calls: 0, tokens: 2 } });
    const inLineForTokens = needBoth('a', 'b');
    createQueue({ limits: [policies[0]] }).take({ cost: 2 });
    const inLineForCalls = needBoth('c', 'd');
    expect(await finish(Promise.all([...inLineForTokens, ...inLineForCalls]))).toEqual([1000, 1000, 2000, 2000]);
  });

  test('does not let a key keep the place of a task that was cancelled', async () => {
    const parent = perSecond(1);
    const queue = createQueue({
      limits: [tokenBucket({ limit: 1, interval: '1h', initial: 0, unit: 'tokens' })],
      perKey: () => [parent],
    });
    queue.take({ key: 'a' });
    const cancelled = queue.take({ key: 'a' });
    const next = track(queue.take({ key: 'b' }));
    queue.take({ priority: -1, cost: { tokens: 1 } });
    queue.take({ key: 'a', priority: -1 });
    queue.cancel(cancelled);
    await clock.runAllAsync();
    expect(next.at).toBe(1000);
  });

  test('is not kept by a queue that goes back and forth between it and a limit of its own', async () => {
    const [parent, own] = [perSecond(1), spacing({ interval: 900 })];
    createQueue({ limits: [parent, own] }).pushAll([1, 2], { cost: 0.5 });
    await clock.tickAsync(400);
    for (const limit of [0.5, 2, 0.5, 2]) parent.update({ limit });
    await clock.tickAsync(0);
    expect(createQueue({ limits: [parent] }).tryTake()).toBe(true);
  });

  test('is kept only briefly by a queue that is stuck at another', async () => {
    const [first, second] = [concurrency(1), concurrency(1)];
    createQueue({ limits: [first] }).pushAll([70, 70, 70, 1e6].map((ms) => () => sleep(ms)));
    const stream = track(createQueue({ limits: [second] }).pushAll(recorder().tasks(30, 101)));
    createQueue({ limits: [first, second] }).take();
    await clock.runAllAsync();
    expect(stream.at).toBeLessThan(30 * 101 + 500);
  });

  test("dates a call in transit by its own deadline, though another queue's free task is charged first", async () => {
    const policy = perSecond(1, 'tokens');
    createQueue({ limits: [policy], maxTransit: 10 }).take({ cost: { tokens: 1 } });
    clock.jump(1010);
    await createQueue({ limits: [policy] }).take();
    expect(policy.remaining()).toBe(1);
  });

  test('is charged once where it is given twice', async () => {
    const policy = perSecond(5);
    await createQueue({ limits: [policy, policy], perKey: () => [policy] }).take({ key: 'a' });
    expect(policy.remaining()).toBe(4);
  });
});
