import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { batch, createQueue, pool, slidingWindow } from '../../src/index.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

/** An autosave that takes 100 ms. It notes each start, and fails for a text with `!`. */
function editor(options = {}) {
  const queue = createQueue(options);
  const log = [];
  function save(text, more = {}) {
    async function work() {
      log.push(`${text}@${clock.now}`);
      await sleep(text.includes('slow') ? 1000 : 100);
      if (text.includes('!')) throw new Error(text);
      return text;
    }
    return track(queue.push(work, { replace: 'draft', ...more }));
  }
  const results = async (...outcomes) => {
    await clock.runAllAsync();
    return outcomes.map(({ value, error }) => value ?? error.name);
  };
  return { queue, log, save, results };
}

const retry = { delay: 500, jitter: false };

test('a push takes the place in line of a waiting one, whose callers get its result', async () => {
  const { queue, log, save, results } = editor({ concurrency: 1, paused: true });
  const outcomes = [save('a'), save('other', { replace: 'x' }), save('b'), save('c')];
  expect(queue.size).toBe(2);
  queue.resume();
  expect([await results(...outcomes), log]).toEqual([
    ['c', 'other', 'c', 'c'],
    ['c@0', 'other@100'],
  ]);
});

test('it never runs beside an older one, nor beside one that has timed out and goes on', async () => {
  const { log, save, results } = editor();
  expect(await results(save('a'), save('b'), save('c'))).toEqual(['a', 'c', 'c']);
  const slow = save('slow', { timeout: 50, retry });
  await clock.tickAsync(60);
  expect(await results(slow, save('d'))).toEqual(['d', 'd']);
  expect(log).toEqual(['a@0', 'c@100', 'slow@200', 'd@1200']);
});

test('an older one that fails is not retried, and its callers get the newer result', async () => {
  const { log, save, results } = editor({ retry });
  expect([await results(save('a!'), save('b')), log]).toEqual([
    ['b', 'b'],
    ['a!@0', 'b@100'],
  ]);
  expect(await results(save('c!', { retry: 0 }), save('d'))).toEqual(['Error', 'd']);
});

test('it takes the place of a retry, with all of its own retries', async () => {
  const { log, save, results } = editor({ retry: { ...retry, retries: 1 } });
  const first = save('a!');
  await clock.tickAsync(200);
  const second = save('b!');
  await results();
  expect([log, first.error.message, second.error.message]).toEqual([['a!@0', 'b!@600', 'b!@1200'], 'b!', 'b!']);
});

test('with a delay, it is a debounce', async () => {
  const { log, save, results } = editor();
  for (const text of ['a', 'b', 'c']) await clock.tickAsync(200, save(text, { delay: 300 }));
  await results();
  expect(log).toEqual(['c@700']);
});

test('if the newest caller leaves or is refused, the work before it goes on', async () => {
  const { queue, save, results } = editor({ paused: true, limits: [slidingWindow({ limit: 5, interval: '1s' })] });
  const stop = new AbortController();
  const outcomes = [save('a'), save('b', { signal: stop.signal }), save('c', { id: 'c' }), save('d', { cost: 6 })];
  queue.cancel('c');
  stop.abort();
  outcomes.push(save('e', { signal: stop.signal }));
  queue.resume();
  expect(await results(...outcomes)).toEqual(['a', 'AbortError', 'CancelledError', 'CostError', 'AbortError']);
});

test('work that has begun is never followed by older work, though its caller leaves', async () => {
  const { queue, log, save, results } = editor({ paused: true, retry: { ...retry, retries: 1 } });
  const outcomes = [save('a'), save('b!', { id: 'b' })];
  queue.resume();
  await clock.tickAsync(200);
  queue.cancel('b');
  expect([await results(...outcomes), log]).toEqual([
    ['Error', 'CancelledError'],
    ['b!@0', 'b!@600'],
  ]);
});

test('an older one is retried after all if the newer has left', async () => {
  const { log, save, results } = editor({ retry: { ...retry, retries: 1 } });
  const outcomes = [save('a!'), save('b', { maxWait: 50 })];
  await clock.tickAsync(300);
  expect([await results(...outcomes, save('c')), log]).toEqual([
    ['c', 'WaitTimeoutError', 'c'],
    ['a!@0', 'c@600'],
  ]);
});

test("the task has the newest push's cost, data and context", async () => {
  const [tokens, user] = [slidingWindow({ limit: 100, interval: '1h', unit: 'tokens' }), new AsyncLocalStorage()];
  const queue = createQueue({ limits: [tokens], paused: true });
  const started = [];
  queue.on('start', ({ data }) => started.push(data));
  const search = queue.wrap(() => user.getStore(), { replace: 'q', cost: (amount) => ({ tokens: amount }) });
  const all = Promise.all([user.run('old', search, 50), user.run('new', search, 7)]);
  queue.resume();
  expect([await all, tokens.remaining(), started]).toEqual([['new', 'new'], 93, [[7]]]);
});

test('it is scoped as dedupe is', async () => {
  const queue = createQueue({ paused: true });
  const options = { replace: 'same', key: (key) => key, tenant: (_key, tenant) => tenant };
  const [one, other] = [1, 2].map((id) => queue.wrap((...args) => id + args.join(''), options));
  const ask = pool(queue, ['east'], (_context, text) => text, { replace: 'same' });
  const all = Promise.all([one('k', 't'), other('k', 't'), one('l', 't'), one('k', 'u'), ask('a'), ask('b')]);
  queue.resume();
  expect(await all).toEqual(['1kt', '2kt', '1lt', '1ku', 'b', 'b']);
});

test('on an HTTP queue, each caller can read the response, and a refused write is not sent after a newer one', async () => {
  const sent = [];
  const save = http.createHttpQueue({ idempotent: true }).wrap(
    async (text) => {
      await sleep(sent.push(text) && 10);
      return new Response(text, text === 'a' ? { status: 429, headers: { 'retry-after': '1' } } : {});
    },
    { replace: 'draft' },
  );
  const responses = await finish(Promise.all([save('a'), save('b'), save('c')]));
  expect([await Promise.all(responses.map((each) => each.text())), sent]).toEqual([
    ['c', 'c', 'c'],
    ['a', 'c'],
  ]);
});

test('it does not go with dedupe, a batch or a stream', async () => {
  const queue = createQueue();
  await expect(queue.push(() => {}, { replace: 1, dedupe: 1 })).rejects.toThrow('dedupe or replace');
  expect(() => batch(queue, () => [], { replace: 1 })).toThrow('Unknown batch option "replace"');
  expect(() => queue.stream(() => [], { replace: 1 })).toThrow('Unknown option "replace"');
});

test('a push that replaces nobody has its key made once', async () => {
  const keys = [];
  const queue = createQueue({ perKey: (key) => keys.push(key) && [slidingWindow({ limit: 1, interval: 100 })] });
  await queue.push(() => {}, { key: 'a', replace: 'draft' });
  expect(keys).toEqual(['a']);
});
