import { expect, test } from 'vitest';
import { limitFetch } from '../../src/http/index.js';
import { concurrency, createQueue, pool, slidingWindow } from '../../src/index.js';
import { clock, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { gate, headersFor } from '../support/server-rules.js';

useFakeClock();

const perMinute = (limit) => [slidingWindow({ limit, interval: '1m' })];

test.each([
  [{ reserve: 0.2 }, /^reserve must be an object/],
  [{ reserve: {} }, /^reserve share must be/],
  [{ reserve: { share: 1 } }, /^reserve share must be a number from 0 to below 1/],
  [{ reserve: { share: 0.2, priority: 'high' } }, /^reserve priority must be/],
  [{ retry: { inOrder: 'yes' } }, /^retry inOrder must be/],
  [{ priority: 'high' }, /priority must be/],
])('%j is refused by name', (options, message) => {
  expect(() => ('priority' in options ? limitFetch : createQueue)(options)).toThrow(message);
});

test('tryTake and estimate know the reserve, and configure can end it', () => {
  const queue = createQueue({ limits: perMinute(4), reserve: { share: 0.5 } });
  for (let count = 0; count < 3; count++) queue.take();
  expect([queue.tryTake(), queue.estimate(), queue.estimate({ priority: 1 })]).toEqual([false, 60_000, 0]);
  expect([queue.tryTake({ priority: 1 }), queue.size]).toEqual([true, 1]);
  queue.configure({ reserve: { share: 0 } });
  expect(queue.size).toBe(0);
});

test("a pool's urgent call gets the reserve of a key whose own tasks wait", async () => {
  const queue = createQueue({ perKey: () => [concurrency(2)], reserve: { share: 0.5 } });
  queue.pushAll([() => sleep(100), () => sleep(100)], { key: 'a' });
  const click = track(pool(queue, ['a'], () => {}, { priority: 1 })());
  await clock.runAllAsync();
  expect(click.at).toBe(0);
});

test.each([
  ['fixed', 'epoch', 60_000],
  ['fixed', 'ietf', 60_000],
  ['aligned', 'delta', 60_000],
  ['log', 'delta', 60_000],
  ['bucket', 'openai', 60_000],
  ['fixed', 'delta', 86_400_000],
])('beside a sync, clicks are served at once under a reported quota: %s, %s, %d ms', async (counts, says, interval) => {
  const server = { counts, says, limit: 100, interval };
  clock.setSystemTime(Date.UTC(2026, 0, 1));
  const ask = gate(server, Date.now());
  let [refusals, synced] = [0, 0];
  async function fetch() {
    await sleep(20);
    const answer = ask(Date.now());
    if (!answer.ok) refusals++;
    const headers = headersFor(server, answer, Date.now());
    await sleep(20);
    return new Response(null, { status: answer.ok ? 200 : 429, headers });
  }
  const limited = limitFetch({ fetch, reserve: { share: 0.2 } });
  for (let id = 0; id < 1000; id++) limited(`http://127.0.0.1/items/${id}`).then(() => synced++, Boolean);
  const waits = [];
  for (let count = 0; count < 75; count++) {
    await clock.tickAsync(interval / 15);
    const at = performance.now();
    limited('http://127.0.0.1/items/0', { priority: 'high' }).then(() => waits.push(performance.now() - at));
  }
  await clock.tickAsync(1000);
  limited.queue.clear();
  expect([waits.filter((ms) => ms < 500).length, refusals]).toEqual([75, 0]);
  expect(synced).toBeGreaterThan(0.8 * 5 * 80);
});

test("limitFetch's priority may be a function of the request, with the standard option for a default", async () => {
  const sent = [];
  const priority = ({ method }) => (method === 'POST' ? 5 : undefined);
  const fetch = async (_url, init) => sent.push(init.method ?? init.priority) && new Response();
  const limited = limitFetch({ fetch, priority, paused: true, concurrency: 1 });
  for (const init of [{ priority: 'low' }, { priority: 'auto' }, { priority: 'high' }, { method: 'POST' }])
    limited('http://127.0.0.1/', init);
  limited.queue.resume();
  await clock.runAllAsync();
  expect(sent).toEqual(['POST', 'high', 'auto', 'low']);
});
