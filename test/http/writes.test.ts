// What becomes of writes, on a fake clock. `applied-once.test.ts` has the promise itself, against a real server.
import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { createQueue, slidingWindow } from '../../src/index.js';
import { bothClients } from '../support/both-clients.js';
import { clock, finish, sleep, track, useFakeClock } from '../support/fake-clock.js';
import { inTurn, scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

const POST = { method: 'POST' };

describe.each(bothClients(http))('through %s', (_name, client) => {
  const against = (answer, options = {}) => scriptedFetch(answer, options, client);

  test.each([
    [{ data: null, errors: [{ type: 'RATE_LIMITED' }] }, 1],
    [{ errors: [{ type: 'RATE_LIMITED', path: ['notify'] }] }, 1],
    [{ errors: [{ type: 'RATE_LIMITED' }] }, 2],
  ])('a mutation that gets %j is sent %d times', async (body, times) => {
    const refusal = { headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const { all, log } = against(inTurn(refusal, {}));
    await all(['/graphql'], POST);
    expect(log).toHaveLength(times);
  });

  test.each([
    ['follows our own try', [{ status: 504 }, { status: 409 }, { status: 409 }, { status: 201 }], 201],
    ['comes first', [{ status: 409 }, {}], 409],
    ['follows a refusal', [{ status: 429 }, { status: 409 }, {}], 409],
    ['is replayed', [{ status: 504 }, { status: 409, headers: { 'idempotent-replayed': 'true' } }, {}], 409],
  ])('a 409 for an Idempotency-Key that %s', async (_name, answers, status) => {
    const { all } = against(inTurn(...answers));
    expect(await all(['/orders'], { ...POST, headers: { 'idempotency-key': '1' } })).toEqual([status]);
  });

  test.each([
    ['is under way at its deadline', { takes: 9000 }, { deadline: 500 }, 'DeadlineError', 1, true],
    ['times out', { takes: 9000 }, { timeout: 500 }, 'TimeoutError', 1, true],
    ['never starts', {}, { deadline: 500, paused: true }, 'DeadlineError', 0, false],
    ['may not wait', {}, { maxWait: 500, paused: true }, 'WaitTimeoutError', 0, false],
    ['finds no room', {}, { maxQueued: 0, paused: true }, 'QueueFullError', 0, false],
    ['was refused', { status: 429, headers: { 'retry-after': '60' } }, { deadline: 500 }, 'DeadlineError', 1, false],
  ])(
    'the error of a write that %s tells what became of it',
    async (_name, answer, options, name, attempts, mayBeApplied) => {
      const { call } = against(() => answer, options);
      await expect(finish(call('/orders', POST))).rejects.toMatchObject({ name, attempts, mayBeApplied });
    },
  );

  test('one clear() tells each write its own fate', async () => {
    const { call, queue } = against(() => ({ status: 502 }), { concurrency: 1 });
    const calls = [1, 2].map((id) => track(call(`/doc/${id}`, { method: 'PUT' })));
    await clock.tickAsync(50);
    queue.clear();
    await clock.tickAsync(0);
    expect(calls.map(({ error }) => [error.attempts, error.mayBeApplied])).toEqual([
      [1, true],
      [0, false],
    ]);
  });

  test('under overload, a write with too little time left is not sent, and the others are answered', async () => {
    const { call, log } = against(() => ({ takes: 200 }), { concurrency: 2, deadline: 1030 });
    const calls = [];
    for (let id = 0; id < 100; id++) await clock.tickAsync(50, calls.push(track(call(`/orders/${id}`, POST))));
    await clock.runAllAsync();
    const [answered, inDoubt] = [calls.filter(({ value }) => value), calls.filter(({ error }) => error?.mayBeApplied)];
    expect([answered.length > 55, inDoubt.length <= 2, log.length]).toEqual([
      true,
      true,
      answered.length + inDoubt.length,
    ]);
  });

  test('a quick call is not judged by the slow ones of another path', async () => {
    const { call, all, queue } = against((path) => ({ takes: path.startsWith('/slow') ? 5000 : 10 }), {
      concurrency: 1,
    });
    await all(['/slow', '/slow', '/slow']);
    queue.configure({ deadline: 100 });
    expect((await finish(Promise.all([1, 2, 3].map(() => call('/quick'))))).map(({ ok }) => ok)).toEqual([
      true,
      true,
      true,
    ]);
  });
});

test('a DeadlineError has the wait that caused it, and on a plain queue no word on writes', async () => {
  const queue = createQueue({ limits: [slidingWindow({ limit: 1, interval: '1m' })], deadline: '1s' });
  const slow = await finish(queue.push(({ signal }) => sleep(5000, signal))).catch((error) => error);
  const early = await queue.push(() => {}).catch((error) => error);
  expect([slow.retryAfterMs, slow.attempts, early.retryAfterMs, 'mayBeApplied' in early]).toEqual([
    undefined,
    1,
    55_000,
    false,
  ]);
});
