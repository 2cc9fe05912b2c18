import { expect, test } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { finish, useFakeClock } from '../support/fake-clock.js';
import { run } from '../support/run-script.js';

useFakeClock();

test.each([
  [500, {}, 1],
  [429, { 'retry-after': '86400' }, 1],
  [401, {}, 1],
  [404, {}, 0],
])(
  'a submitted call that ends in a %d with %o is %d failures, and a pushed one has its response',
  async (status, headers, count) => {
    const [api, failures] = [createHttpQueue(), []];
    api.on('failure', ({ error }) => failures.push(error.message));
    const send = async () => new Response(null, { status, headers });
    api.submit(send, { dedupe: 'one' });
    const joined = await finish(api.push(send, { dedupe: 'one' }));
    expect([joined.status, failures]).toEqual([status, Array(count).fill(`The server answered ${status}`)]);
  },
);

test('with metrics and no listener, each lost submit is an unhandled rejection', () => {
  const { printed } = run(`
    import { createHttpQueue } from 'paceline/http';
    import { instrument } from 'paceline/otel';
    process.on('unhandledRejection', (error) => console.log(error.message));
    const api = createHttpQueue({ concurrency: 1, maxQueued: 0 });
    instrument(api);
    api.submit(async () => new Response(null, { status: 500 }), { id: 1 });
    api.submit(() => {}, { id: 2 });`);
  expect(printed.split('\n').sort()).toEqual(['The queue is full: maxQueued is 0 (task 2)', 'The server answered 500']);
});
