import { inspect } from 'node:util';
import { expect, test, vi } from 'vitest';
import { createHttpQueue } from '../../src/http/index.js';
import { createQueue, RetryAfterError, slidingWindow } from '../../src/index.js';
import { clock, finish, useFakeClock } from '../support/fake-clock.js';
import { run } from '../support/run-script.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

const key = 'http://127.0.0.1';
const paths = (count) => Array.from({ length: count }, (_, id) => `/SECRET/${id}?SECRET`);

function heard(queue, name) {
  const events = [];
  queue.on(name, (event) => events.push(event));
  return events;
}

test('each refusal is an event, and an incident is one run of refusals and one of holds', async () => {
  const refusal = { status: 429, headers: { 'retry-after': '3', secret: 'SECRET' }, body: 'SECRET' };
  const { all, queue, refusals } = scriptedFetch((_path, now) => (now > 20 && now < 66_000 ? refusal : {}));
  const events = heard(queue, 'refused');
  await all(paths(30));
  expect(events).toEqual(Array(refusals()).fill({ key, status: 429, retryAfterMs: 3000 }));
  const { recent } = queue.inspect();
  expect(recent).toMatchObject([
    { type: 'refused', key, status: 429, count: refusals() },
    { type: 'hold', key },
  ]);
  expect(recent[0].lastAt - recent[0].at).toBeGreaterThan(40_000);
  expect(JSON.parse(JSON.stringify(recent))).toStrictEqual(recent);
  expect(inspect(queue)).toContain("type: 'refused'");
  expect(inspect(queue)).not.toContain('SECRET');
});

test('a reported quota is told of once, and again when its limit changes', async () => {
  const headersAt = (now) => ({
    'x-ratelimit-limit': now < 1000 ? 500 : 900,
    'x-ratelimit-remaining': 400,
    'x-ratelimit-reset': 60,
  });
  const { all, queue } = scriptedFetch((_path, now) => ({ headers: headersAt(now) }));
  const events = heard(queue, 'learned');
  await all(Array(20).fill('/'));
  await clock.tickAsync(1000);
  await all(Array(20).fill('/'));
  expect(events).toMatchObject(
    [500, 900].map((limit) => ({ key, limit: { kind: 'learned', learned: 'quota', limit } })),
  );
});

test('a rate is told of when it is found, and not in every cycle', async () => {
  const counts = [];
  const answer = (_path, now) => {
    const window = Math.floor(now / 10_000);
    counts[window] = (counts[window] ?? 0) + 1;
    return { status: counts[window] > 50 ? 429 : 200 };
  };
  const { call, queue } = scriptedFetch(answer);
  const events = heard(queue, 'learned');
  for (const path of paths(1500)) call(path);
  await clock.tickAsync(400_000);
  expect([events.length < 5, events.at(-1).limit.learned]).toEqual([true, 'rate']);
  expect(events.at(-1).limit.limit).toBeCloseTo(5, 0);
  expect(queue.inspect().recent.findLast(({ type }) => type === 'learned').limit).toEqual(events.at(-1).limit);
});

test('an outage is listed with its length', async () => {
  const { all, queue } = scriptedFetch((_path, now) => ({ status: now > 5 && now < 30_000 ? 502 : 200 }));
  await all(paths(30));
  const [down, up] = queue.inspect().recent;
  expect([down.type, up.type, Math.round((up.at - down.at - up.ms) / 10) + 0]).toEqual(['down', 'up', 0]);
});

test("only the last 20 are kept, and a key's own can be asked for", async () => {
  const queue = createHttpQueue({ retry: 0 });
  for (let tenant = 0; tenant < 50; tenant++) queue.holdFor(5, { key: tenant });
  await finish(queue.push(() => Promise.reject(new RetryAfterError(7)), { key: 49 }).catch(() => {}));
  expect(queue.inspect().recent).toHaveLength(20);
  expect(queue.inspect({ key: 49 }).recent).toMatchObject([
    { type: 'hold', count: 2, ms: 7 },
    { type: 'refused', retryAfterMs: 7 },
  ]);
});

test.skipIf(!process.getBuiltinModule).each([
  ['paceline', /^PACELINE \d+: {"queue":"api","type":"refused","key":"http:..127.0.0.1","status":429}\n/],
  ['', /^$/],
])('NODE_DEBUG=%s', (section, printed) => {
  vi.stubEnv('NODE_DEBUG', section);
  const { stderr } = run(`const fetch = async () => new Response(null, { status: 429 });
    await require('paceline/http').limitFetch({ fetch, name: 'api', retry: 0 })('http://127.0.0.1/SECRET');`);
  vi.unstubAllEnvs();
  expect(stderr).toMatch(printed);
});

test.each([createQueue, createHttpQueue])('%o does not warn of a `perKey` that other queues have too', async (make) => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  const settings = { perKey: () => [slidingWindow({ limit: 5, interval: '1s' })] };
  const [withoutKeys] = [make(settings), make(settings)];
  await finish(withoutKeys.pushAll(Array(30).fill(() => {})));
  expect(warn.mock.calls).toEqual([]);
  warn.mockRestore();
});
