import { getEventListeners } from 'node:events';
import { PassThrough } from 'node:stream';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { createQueue, slidingWindow } from '../../src/index.js';
import { useFakeClock } from '../support/fake-clock.js';

useFakeClock();

test('a spread context keeps all of its members', async () => {
  const limit = slidingWindow({ limit: 9, interval: 1000 });
  const copy = await createQueue({ limits: [limit] }).push((context) => ({ ...context }));
  copy.setCost(3);
  expect([copy.signal.aborted, copy.attempt, copy.waited, limit.remaining()]).toEqual([false, 1, 0, 6]);
});

test.each([
  ['frozen', (context) => Object.freeze(context)],
  ['copied by descriptors', (context) => Object.defineProperties({}, Object.getOwnPropertyDescriptors(context))],
])('a context that is %s keeps them too', async (_name, change) => {
  const limit = slidingWindow({ limit: 9, interval: 1000 });
  const copy = await createQueue({ limits: [limit] }).push(change);
  copy.setCost(3);
  expect([copy.signal.aborted, limit.remaining()]).toEqual([false, 6]);
});

test('a printed context shows its signal', async () => {
  expect(await createQueue().push((context) => inspect(context))).toContain('signal: AbortSignal');
});

test.each([
  ['a response', () => new Response('x'), true],
  ["a client's wrapper around a stream", () => ({ data: new Blob(['x']).stream() }), true],
  ['a response under any name', () => ({ page: 2, reply: new Response('x') }), true],
  ['responses in a list', () => [1, new Response('x'), new Response('y')], true],
  ['a connection beside the data', () => ({ connection: new PassThrough(), rows: [] }), false],
  ['an object that refuses a look', () => new Proxy({}, { has: () => JSON.parse('') }), false],
  ['plain data', () => ({ data: { body: 'x' } }), false],
])("the caller's abort after the task's end reaches %s only if it can still be read", async (_name, make, reaches) => {
  const controller = new AbortController();
  let seen;
  const work = ({ signal }) => {
    seen = signal;
    return make();
  };
  const result = await createQueue().push(work, { signal: controller.signal });
  expect(getEventListeners(controller.signal, 'abort')).toHaveLength(Number(reaches));
  controller.abort();
  expect([seen.aborted, typeof result]).toEqual([reaches, 'object']);
});

test('a response that callers share is aborted once all of them have', async () => {
  const controllers = [new AbortController(), new AbortController()];
  const queue = createQueue();
  const work = async ({ signal }) => ({ signal, response: new Response('x') });
  const [result] = await Promise.all(controllers.map(({ signal }) => queue.push(work, { signal, dedupe: 'a' })));
  controllers[0].abort('first');
  expect(result.signal.aborted).toBe(false);
  controllers[1].abort('second');
  expect(result.signal.reason).toBe('second');
});

test('a caller is in the stack of an error from a task that started at once', async () => {
  async function myCaller() {
    await createQueue().push(async () => {
      await 0;
      throw new Error('inside');
    });
  }
  expect((await myCaller().catch((error) => error)).stack).toContain('myCaller');
});
