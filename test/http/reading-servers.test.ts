import { describe, expect, test } from 'vitest';
import { clock, finish, useFakeClock } from '../support/fake-clock.js';
import { scriptedFetch } from '../support/scripted-fetch.js';

useFakeClock();

const quota = (limit, remaining, reset, more = {}) => ({
  'x-ratelimit-limit': limit,
  'x-ratelimit-remaining': remaining,
  'x-ratelimit-reset': reset,
  ...more,
});
const POST = { method: 'POST' };

describe('a refusal is waited out', () => {
  const graphql = (error) => JSON.stringify({ errors: [error] });

  test.each([
    ["in Gemini's body", { status: 429, body: '{"details":[{"retryDelay":"7.5s"}]}' }, 7510],
    ["in Telegram's body", { status: 429, body: '{"parameters":{"retry_after":12}}' }, 12_010],
    ["in Matrix's body", { status: 429, body: '{"retry_after_ms":450}' }, 460],
    ['in a message', { status: 429, body: 'Please try again in 20s.' }, 20_010],
    ['in a reset without a quota', { status: 429, headers: { 'x-rate-limit-reset-tokens': '6' } }, 6010],
    ['as 0', { status: 429, headers: { 'retry-after': '0' } }, 1010],
    ['not at all, beside a quota that has room', { status: 429, headers: quota(50, 40, 3000) }, 1010],
    ["not at all, by Google's 403", { status: 403, body: '{"reason":"userRateLimitExceeded"}' }, 1010],
    ["not at all, by AWS's 400", { status: 400, body: '{"__type":"ThrottlingException"}' }, 1010],
    [
      "in AWS's ms",
      { status: 400, headers: { 'x-amz-retry-after': '300', 'x-amzn-errortype': 'ThrottlingException:x' } },
      310,
    ],
    ["not at all, by EC2's 503", { status: 503, body: '<Error><Code>RequestLimitExceeded</Code></Error>' }, 1010],
    ["not at all, by Meta's 400", { status: 400, body: '{"error":{"type":"OAuthException","code":80004}}' }, 1010],
    [
      "in OpenRouter's body",
      {
        status: 429,
        headers: { date: new Date(1.8e12).toUTCString() },
        body: '{"error":{"metadata":{"headers":{"X-RateLimit-Reset":"1800000045000"}}}}',
      },
      45_010,
    ],
    [
      "in Azure Resource Graph's quota",
      { status: 429, headers: { 'x-ms-user-quota-remaining': '0', 'x-ms-user-quota-resets-after': '00:00:03' } },
      3010,
    ],
    [
      "not at all, by GitHub's secondary limit in a 200",
      {
        headers: { 'content-type': 'application/json' },
        body: graphql({ message: 'You have exceeded a secondary rate limit' }),
      },
      60_010,
    ],
    [
      "by GitHub's 200",
      { headers: quota(50, 0, 30, { 'content-type': 'application/json' }), body: graphql({ type: 'RATE_LIMITED' }) },
      30_010,
    ],
    [
      "not at all, by Shopify's 200",
      { headers: { 'content-type': 'application/json' }, body: graphql({ extensions: { code: 'THROTTLED' } }) },
      1010,
    ],
  ])('if its wait is given %s', async (_name, refusal, again) => {
    const { all, timesOf } = scriptedFetch((_path, now) => (now === 0 ? refusal : {}));
    expect([await all(['/graphql'], POST), timesOf('/graphql')]).toEqual([[200], [0, again]]);
  });
});

test.each([
  ['a 401 with an empty quota', { status: 401, headers: quota(60, 0, 3000) }],
  ['a limit of 0', { status: 403, headers: quota(0, 0, 3000) }],
  ['a 200 with Retry-After', { headers: quota(9, 5, 60, { 'retry-after': '59' }) }],
  ['a 403 whose Retry-After only repeats a reset', { status: 403, headers: quota(9, 5, 60, { 'retry-after': '59' }) }],
  ["an error page that quotes AWS's code", { status: 500, body: '{"message":"upstream said \\"SlowDown\\""}' }],
  ["another error of Meta's", { status: 400, body: '{"error":{"type":"OAuthException","code":40}}' }],
  [
    "data that quotes GitHub's message",
    { headers: { 'content-type': 'application/json' }, body: '{"data":{"title":"secondary rate limit"}}' },
  ],
  ['a 500 with Retry-After', { status: 500, headers: { 'retry-after': '60' } }],
  [
    'a GraphQL error beside data',
    { headers: { 'content-type': 'application/json' }, body: '{"data":{},"errors":[{"type":"RATE_LIMITED"}]}' },
  ],
])('%s is no refusal, and holds nothing', async (_name, answer) => {
  const { all, timesOf } = scriptedFetch((_path, now) => (now === 0 ? answer : {}));
  await all(['/graphql', '/graphql'], POST);
  expect(timesOf('/graphql')).toEqual([0, 10]);
});

describe('separate quotas', () => {
  /** Three a minute in each group of paths. */
  function divided(groupOf, nameOf = (_group) => ({})) {
    const windows = new Map();
    return (path, now) => {
      const group = groupOf(path);
      if (!(windows.get(group)?.end > now)) windows.set(group, { end: now + 60_000, left: 3 });
      const window = windows.get(group);
      const headers = quota(3, Math.max(0, --window.left), Math.ceil((window.end - now) / 1000), nameOf(group));
      return { status: window.left < 0 ? 429 : 200, headers };
    };
  }
  const first = (path) => path.split('/')[1];

  test.each([
    ['named', divided(first, (name) => ({ 'x-ratelimit-resource': name })), '/search/a', '/repos/a'],
    [
      'of one name',
      divided(String, () => ({ 'x-ratelimit-bucket': 'b' })),
      '/api/channels/1/messages',
      '/api/channels/2/messages',
    ],
    ['unnamed', divided(String), '/2/tweets', '/2/users'],
  ])('that are %s do not block each other, and each keeps its order', async (_name, server, busy, other) => {
    const { call, log, timesOf, refusals } = scriptedFetch(server);
    const order = [];
    const backlog = Array.from({ length: 8 }, (_, n) => call(busy).then(() => order.push(n)));
    await clock.tickAsync(5000);
    await finish(Promise.all([...backlog, call(other), call(other)]));
    expect([timesOf(other), refusals(), log.at(-1).at < 121_000]).toEqual([[5000, 5010], 0, true]);
    expect(order).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  test('a refusal by one holds no other', async () => {
    const { call, timesOf } = scriptedFetch((path, now) =>
      path === '/a' && now < 60_000 ? { status: 429, headers: quota(3, 0, 60, { 'retry-after': '60' }) } : {},
    );
    const refused = call('/a');
    await clock.tickAsync(100);
    await finish(Promise.all([refused, call('/b')]));
    expect([timesOf('/a'), timesOf('/b')]).toEqual([[0, 60_010], [100]]);
  });

  test('on one response are each kept to', async () => {
    const { all, timesOf } = scriptedFetch(() => ({ headers: quota('1, 900', '0, 800', '1, 1419704') }));
    await all(['/', '/', '/']);
    expect(timesOf('/')).toEqual([0, 1010, 2020]);
  });
});

test('estimate knows of an empty quota', async () => {
  const { all, queue } = scriptedFetch(() => ({ headers: quota(5, 0, 3000) }));
  await all(['/']);
  expect(queue.estimate({ key: 'http://127.0.0.1' })).toBe(3_000_000);
});

test('a slow first request blocks its origin for a second', async () => {
  const { all, timesOf } = scriptedFetch((path) => ({ takes: path === '/poll' ? 60_000 : 10 }));
  await all(['/poll', '/send']);
  expect(timesOf('/send')).toEqual([1000]);
});

describe('retries', () => {
  const fivePerMinute = () => {
    const used = [0, 0];
    return (_path, now) => ({ status: ++used[Math.floor(now / 60_000)] > 5 ? 429 : 200 });
  };
  const six = Array(6).fill('/');

  test('are not used up by a limit that lets calls through', async () => {
    expect(await scriptedFetch(fivePerMinute()).all(six)).toEqual(Array(6).fill(200));
  });

  test.each([
    ['at first', { retry: 2 }, {}],
    ['later', {}, { retry: 2 }],
  ])('are exactly those that the user gives %s', async (_name, options, changes) => {
    const { all, queue, refusals } = scriptedFetch(fivePerMinute(), options);
    queue.configure(changes);
    expect([(await all(six)).at(-1), refusals()]).toEqual([429, 3]);
  });

  test('end for a backlog on a server that only refuses, which is tried gently', async () => {
    const { all, log } = scriptedFetch(() => ({ status: 429 }));
    expect(await all(Array(100).fill('/'))).toEqual(Array(100).fill(429));
    expect(log.length).toBeLessThan(150);
    expect(performance.now()).toBeLessThan(5 * 60_000);
  });

  test('end for a request that alone is always refused', async () => {
    const { all } = scriptedFetch((path) => ({ status: path === '/bad' ? 429 : 200 }));
    expect(await all(['/', '/bad', '/'])).toEqual([200, 429, 200]);
    expect(performance.now()).toBeLessThan(10 * 60_000);
  });

  test('after one refusal that came by chance, calls are quick again', async () => {
    let calls = 0;
    const { all } = scriptedFetch(() => (++calls === 3 ? { status: 429, headers: { 'retry-after': '60' } } : {}));
    await all(Array(200).fill('/'));
    expect(performance.now()).toBeLessThan(61_000);
  });
});

test('a bucket whose tokens are rounded to thousands is not taken for a window', async () => {
  const [limit, msEach, tokens] = [8000, 7.5, 400];
  let fullAt = 0;
  const { all, log, refusals } = scriptedFetch(
    (_path, now) => {
      const fits = fullAt - now <= (limit - tokens) * msEach;
      if (fits) fullAt = Math.max(fullAt, now) + tokens * msEach;
      const headers = {
        'anthropic-ratelimit-tokens-limit': limit,
        'anthropic-ratelimit-tokens-remaining': 1000 * Math.round((limit - (fullAt - now) / msEach) / 1000),
        'anthropic-ratelimit-tokens-reset': new Date(1000 * Math.ceil((Date.now() + fullAt - now) / 1000))
          .toISOString()
          .replace('.000', ''),
      };
      return { status: fits ? 200 : 429, headers };
    },
    { cost: { tokens } },
  );
  expect(await all(Array(25).fill('/'))).toEqual(Array(25).fill(200));
  // Five calls more than it holds need 15 s, where a window would keep them for a minute.
  expect([refusals() <= 2, log.at(-1).at < 25_000]).toEqual([true, true]);
});
