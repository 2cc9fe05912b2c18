// No caller gets, and no database keeps, what belongs to another.
import { inspect } from 'node:util';
import { FormData as OtherFormData } from 'undici';
import { expect, test } from 'vitest';
import { createHttpQueue, limitFetch } from '../../src/http/index.js';
import { batch, createQueue, RetryAfterError } from '../../src/index.js';
import { sharedLimits } from '../../src/shared/index.js';
import { mapStorage } from '../storage/support.js';
import { finish, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const URL = 'http://127.0.0.1/';

test.each([
  [{ response: { status: 502, headers: {}, data: 'SECRET' } }, { status: 502 }],
  [{ code: 'ECONNRESET', config: { token: 'SECRET' } }, { code: 'ECONNRESET' }],
])("an UnavailableError tells what failed, and holds no other caller's error", async (details, shown) => {
  const api = createHttpQueue({ idempotent: true, retry: 0, outage: { wait: 0, after: 'reject' } });
  const get = api.wrap((_id) => Promise.reject(Object.assign(new Error('SECRET'), details)));
  const errors = [];
  for (let id = 0; id < 12; id++) errors.push(await finish(get(id).catch((error) => error)));
  expect(errors.at(-1)).toMatchObject({ name: 'UnavailableError', cause: shown });
  expect(inspect(errors.at(-1), { depth: 9 })).not.toContain('SECRET');
});

test("a batch item's DeadlineError has its own refusal as the cause", async () => {
  const refuse = (items) => items.map((cause, index) => new RetryAfterError(1000 + index, { cause }));
  const load = batch(createQueue({ retry: 1, deadline: 500 }), refuse);
  const outcomes = await finish(Promise.allSettled([load('ann'), load('bob')]));
  expect(outcomes.map(({ reason }) => [reason.name, reason.cause.cause])).toEqual([
    ['DeadlineError', 'ann'],
    ['DeadlineError', 'bob'],
  ]);
});

test('limitFetch sends what it was given at the call, however that has changed since', async () => {
  const sent = [];
  const fetch = limitFetch({
    paused: true,
    key: (request) => request.headers.get('user'),
    async fetch(input, init) {
      const request = new Request(input, init.body?.get ? { ...init, body: init.body.get('user') } : init);
      sent.push([request.headers.get('user'), await request.text(), init.next?.tag].filter(Boolean).join(' '));
      return new Response();
    },
  });
  const [reused, posted] = [new Request(URL), new Request(URL, { method: 'POST', body: 'text' })];
  const init = { method: 'POST', headers: { user: [] }, body: new OtherFormData(), next: {} };
  const calls = ['ann', 'bob'].flatMap((user) => {
    for (const { headers } of [reused, posted]) headers.set('user', user);
    init.body.set('user', user);
    init.headers.user[0] = init.next.tag = user;
    return [fetch(reused), fetch(posted), fetch(URL, init)];
  });
  fetch.queue.resume();
  await finish(Promise.all(calls));
  expect(sent.sort()).toEqual(['ann', 'ann ann ann', 'ann text', 'bob', 'bob bob bob', 'bob text']);
});

test.each([
  ['/v3/SECRET0123', false],
  ['/botSECRETWITHOUTANYDIGIT/send', false],
  ['/api/v2/search/SECRET', true],
])('the empty quota of %s is stored for the next run, without a secret', async (path, isReadable) => {
  const rows = new Map();
  const quota = (name, left) => ({
    'x-ratelimit-resource': name,
    'x-ratelimit-remaining': left,
    'x-ratelimit-reset': '600',
  });
  const start = () =>
    limitFetch({
      maxRetryAfter: '1m',
      shared: sharedLimits({ storage: mapStorage(rows), name: 'api' }),
      fetch: async (url) =>
        new Response('', { headers: url.endsWith('status') ? quota('status', '9') : quota('rpc', '0') }),
    });
  const first = start();
  for (const each of ['/status', path]) await finish(first(`http://127.0.0.1${each}`));
  await expect(finish(start()(`http://127.0.0.1${path}`))).rejects.toThrow('quota is empty');
  const stored = JSON.stringify([...rows]);
  expect([stored.includes('SECRET'), stored.includes('search')]).toEqual([false, isReadable]);
});
