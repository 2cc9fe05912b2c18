import { describe, expect, test } from 'vitest';
import { createQueue, DeadlineError, RetryAfterError, slidingWindow, wrap } from '../../src/index.js';
import { clock, eventLog, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

async function outcomeOf(promise) {
  const outcome = track(promise);
  await clock.runAllAsync();
  return outcome;
}

describe('deadline', () => {
  test('bounds waits, attempts and retries together, and aborts the attempt', async () => {
    const queue = createQueue({ timeout: '1s', maxWait: '1s', retry: { delay: 100, jitter: false }, deadline: '2s' });
    const reasons = [];
    const work = ({ signal }) =>
      new Promise(() => signal.addEventListener('abort', () => reasons.push(signal.reason.name)));
    const { error, at } = await outcomeOf(queue.push(work));
    expect([at, error.code, error.cause.name, reasons]).toEqual([
      2000,
      'ERR_DEADLINE',
      'TimeoutError',
      ['TimeoutError', 'DeadlineError'],
    ]);
  });

  test('ends a wait, and leaves no timer after a task that is in time', async () => {
    const queue = createQueue({ concurrency: 1, deadline: '1h' });
    const first = queue.push(() => sleep(500));
    const { error, at } = await outcomeOf(queue.push(() => 1, { deadline: 200 }));
    expect([error instanceof DeadlineError, 'cause' in error, at, await first, performance.now()]).toEqual([
      true,
      false,
      200,
      undefined,
      500,
    ]);
  });

  test.each([
    ['a backoff', new Error('own'), { retry: { delay: '1m' } }],
    ['a refusal', new RetryAfterError('1m'), {}],
    ['a backoff after an async `when`', new Error('own'), { retry: { delay: '1m', when: async () => true } }],
  ])('rejects at once when %s outlasts it', async (_name, cause, options) => {
    const queue = createQueue({ retry: 3, deadline: '5s', ...options });
    const log = eventLog(queue, 'retry', 'failure');
    const { error, at } = await outcomeOf(queue.push(() => Promise.reject(cause)));
    expect([error.name, error.cause, at, log]).toEqual(['DeadlineError', cause, 0, ['failure@0']]);
  });

  test('rejects those that a hold outlasts, waiting or new, and no others', async () => {
    const queue = createQueue({ paused: true });
    const waiting = [
      ['a', 500],
      ['a', 5000],
      ['b', 500],
    ].map(([key, deadline]) => track(queue.take({ key, deadline })));
    queue.holdFor(1000, { key: 'a' });
    const later = [{ key: 'a' }, { delay: 900 }].map((options) => track(queue.take({ deadline: 900, ...options })));
    queue.resume();
    await clock.runAllAsync();
    expect([...waiting, ...later].map(({ error, at }) => `${error?.name}@${at}`)).toEqual([
      'DeadlineError@0',
      'undefined@1000',
      'undefined@0',
      'DeadlineError@0',
      'DeadlineError@0',
    ]);
  });
});

test('errors name the queue and the task, and a wait what blocked it, but no key or data', async () => {
  const queue = createQueue({ name: 'api', maxQueued: 2, perKey: () => [slidingWindow({ limit: 1, interval: '1m' })] });
  const secret = { key: 'SECRET', data: 'SECRET' };
  const outcomes = [{ timeout: 10 }, { maxWait: 20 }, { deadline: 30 }, {}].map((options, id) =>
    track(queue.push(({ signal }) => sleep(99, signal), { ...secret, ...options, id })),
  );
  await clock.runAllAsync();
  expect(outcomes.map(({ error }) => error.message)).toEqual([
    'The task ran longer than 10 ms (queue "api", task 0)',
    'The task could not start within 20 ms: it waited for the slidingWindow limit of 1 calls per 60000 ms (queue "api", task 1)',
    'The task would have to wait past its deadline (queue "api", task 2)',
    'The queue is full: maxQueued is 2 (queue "api", task 3)',
  ]);
});

test.each([
  [{ paused: true }, 'the end of a pause'],
  [{ concurrency: 1 }, "a slot under the queue's concurrency"],
])("a wait's error under %o says that it waited for %s", async (options, words) => {
  const queue = createQueue(options);
  queue.acquire();
  await expect(queue.take({ maxWait: 0 })).rejects.toThrow(words);
  queue.clear();
});

test('a function that is wrapped with `context` can be stopped and can correct its cost', async () => {
  const tokens = slidingWindow({ limit: 100, interval: '1h', unit: 'tokens' });
  function ask({ signal, setCost }, spent) {
    setCost({ tokens: spent });
    return new Promise((_resolve, reject) => signal.addEventListener('abort', () => reject(this.stop())));
  }
  const client = { stopped: 0, stop: () => client.stopped++ };
  client.ask = wrap(ask, { context: true, limits: [tokens], timeout: 50, cost: (spent) => ({ tokens: 10 * spent }) });
  await expect(finish(client.ask(4))).rejects.toThrow('ran longer');
  expect([client.stopped, tokens.remaining()]).toEqual([1, 96]);
});

test('a hold ends just the tasks whose deadline it passes, however many holds came before', async () => {
  const queue = createQueue();
  queue.holdFor(100);
  const outcomes = [1000, 300, 600].map((deadline) => track(queue.push(() => 'done', { deadline })));
  for (const ms of [200, 400, 500, 700]) await clock.tickAsync(1, queue.holdFor(ms));
  await clock.runAllAsync();
  expect(outcomes.map(({ error, value, at }) => `${error?.name ?? value}@${at}`)).toEqual([
    'done@703',
    'DeadlineError@1',
    'DeadlineError@3',
  ]);
});

describe.each(['limits', 'perKey'])('behind spent %s', (where) => {
  function spent() {
    const limits = [slidingWindow({ limit: 1, interval: '1h' })];
    return createQueue(where === 'limits' ? { limits } : { perKey: () => limits });
  }

  test.each([
    ['rejects once nothing runs', 1, ['DeadlineError', 100]],
    ['starts after a refund', 0, [undefined, 100]],
  ])('a task with a deadline %s', async (_name, cost, expected) => {
    const queue = spent();
    queue.push(({ setCost }) => sleep(100).then(() => setCost(cost)), { key: 'a' });
    const outcome = track(queue.push(() => {}, { key: 'a', deadline: '5s' }));
    await clock.runAllAsync();
    expect([outcome.error?.name, outcome.at]).toEqual(expected);
  });

  test('one that can make its deadline waits', async () => {
    const queue = spent();
    queue.take({ key: 'a' });
    expect(await finish(queue.take({ key: 'a', deadline: '61m' }))).toBe(3_600_000);
  });
});
