import { describe, expect, test } from 'vitest';
import * as http from '../../src/http/index.js';
import { slidingWindow } from '../../src/index.js';
import { audible, bothClients } from '../support/both-clients.js';
import { clock, finish, sleep, useFakeClock } from '../support/fake-clock.js';

useFakeClock();

const URL = 'http://127.0.0.1/';

/** A limited fetch on a scripted server. `answer(request, n)` gives `{ status, headers, body, takes }`. */
function scripted(client, answer, options = {}) {
  const [sent, statuses] = [[], []];
  const fetch = client({
    ...options,
    async fetch(input, init) {
      const {
        body = null,
        takes = 10,
        ...rest
      } = answer(new Request(input, { ...init, signal: null }), sent.push(performance.now()) - 1) ?? {};
      statuses.push(rest.status ?? 200);
      await sleep(takes, init?.signal);
      return new Response(body, rest);
    },
  });
  const many = (count, init = undefined) => finish(Promise.all(Array.from({ length: count }, () => fetch(URL, init))));
  return { fetch, sent, many, refused: () => statuses.filter((status) => status !== 200).length };
}

function windowServer(limit, { takes = 10, othersUse = 0, reports = true } = {}) {
  let [end, used] = [-1, 0];
  return () => {
    const now = performance.now();
    if (now >= end) [end, used] = [now + 1000, othersUse];
    const ratelimit = `"all";r=${Math.max(0, limit - ++used)};t=${Math.ceil((end - now) / 1000)}`;
    const headers = reports ? { ratelimit, 'ratelimit-policy': `"all";q=${limit}` } : {};
    return { status: used > limit ? 429 : 200, headers, takes };
  };
}

describe.each(bothClients(http))('through %s', (_name, client) => {
  const against = (answer, options) => scripted(client, answer, options);

  describe('learning', () => {
    test('sends the first request alone, and does not slow a server that reports nothing', async () => {
      const { sent, many } = against(() => {});
      await many(4);
      expect(sent).toEqual([0, 10, 10, 10]);
    });

    test('sends at once when a limit is given, and keeps to both', async () => {
      const { sent, many } = against(windowServer(2), { limits: [slidingWindow({ limit: 2, interval: 100 })] });
      await many(4);
      expect(sent).toEqual([0, 0, 1010, 1020]);
    });

    test("follows a window's end, and leaves what other programs use", async () => {
      const { sent, many, refused } = against(windowServer(5, { othersUse: 2 }));
      await many(7);
      expect([sent, refused()]).toEqual([[0, 10, 10, 1010, 1020, 1020, 2020], 0]);
    });

    test('does not spend a slow round trip on a probe in each window', async () => {
      const { sent, many, refused } = against(windowServer(10, { takes: 3000 }));
      await many(50);
      expect(refused()).toBe(0);
      expect(sent.at(-1)).toBeLessThanOrEqual(21_000);
    });

    test('is not misled by an older reading that arrives late', async () => {
      const takes = [10, 500, 10, 10];
      const server = windowServer(3);
      const { sent, many, refused } = against((_request, n) => ({ ...server(), takes: takes[n] }));
      await many(4);
      expect([sent, refused()]).toEqual([[0, 10, 10, 1010], 0]);
    });

    test("keeps one host's quotas apart, and one origin's from another's", async () => {
      const { fetch, sent } = against(({ url }) => {
        const isSearch = url.includes('search');
        const headers = {
          'x-ratelimit-resource': isSearch ? 'search' : 'core',
          'x-ratelimit-remaining': isSearch ? '0' : '99',
          'x-ratelimit-reset': '60',
        };
        return { headers };
      });
      for (const url of [
        `${URL}search`,
        `${URL}repos/a`,
        `${URL}repos/b`,
        'http://127.0.0.1:81/search',
        `${URL}search`,
      ])
        await finish(fetch(url));
      expect(sent).toEqual([0, 10, 20, 30, 60_010]);
    });

    test('finds the pace of a server that only refuses, and speeds up again when it stops', async () => {
      let limited = windowServer(20, { reports: false });
      const { sent, many, refused } = against(() => limited(), { retry: 9 });
      await many(100);
      const [before, began] = [refused(), performance.now()];
      await many(400);
      expect(refused() - before).toBeLessThan(40);
      expect(performance.now() - began).toBeLessThan(400 * 50 * 1.35);
      limited = () => {};
      await many(400);
      await many(50);
      expect(sent.at(-1)).toBe(sent.at(-50));
    });
  });

  describe('refusals', () => {
    const once = (first) => (_request, n) => (n === 0 ? first : {});
    const backoff = { retry: { delay: 300, jitter: false } };

    test.each([
      ['429 with Retry-After', { status: 429, headers: { 'retry-after': '2' } }, 2010],
      ['429 with no time', { status: 429 }, 310],
      [
        '403 with an empty quota',
        { status: 403, headers: { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '30' } },
        30_010,
      ],
      [
        '403 for a secondary limit',
        { status: 403, body: '{"message":"You have exceeded a secondary rate limit"}' },
        60_010,
      ],
      ['418 with Retry-After', { status: 418, headers: { 'retry-after': '120' } }, 120_010],
      [
        "503 with AWS's code",
        { status: 503, headers: { 'retry-after-ms': '750' }, body: '<Code>SlowDown</Code>' },
        760,
      ],
      ['529', { status: 529 }, 310],
    ])('a %s holds the whole key, and even a POST is retried', async (_name, refusal, resumesAt) => {
      const { sent, many } = against(once(refusal), backoff);
      const responses = await many(2, { method: 'POST' });
      expect([responses.map((response) => response.status), sent.length, sent[1]]).toEqual([[200, 200], 3, resumesAt]);
    });

    test.each([
      ['plain 403', { status: 403, body: 'no' }],
      ['plain 418', { status: 418, body: 'tea' }],
      ['501', { status: 501, body: 'oops' }],
      ['spent OpenAI account', { status: 429, body: '{"error":{"code":"insufficient_quota"}}' }],
      [
        'spent Anthropic account',
        { status: 429, body: '{"error":{"details":{"error_code":"enforced_spend_limit_reached"}}}' },
      ],
      ['x-should-retry: false', { status: 429, headers: { 'x-should-retry': 'false' }, body: 'no' }],
      [
        'wait of a day',
        { status: 429, headers: { 'retry-after': '86400', ratelimit: '"day";r=0;t=86400' }, body: 'later' },
      ],
    ])('a %s goes to the caller unread, and holds up nobody', async (_name, answer) => {
      const { sent, many } = against(once(answer));
      const [first] = await many(2);
      expect([first.status, await first.text(), sent]).toEqual([answer.status, answer.body, [0, 10]]);
    });

    test('when it gives up, the caller gets the last response', async () => {
      const { many } = against((_request, n) => ({ status: 429, body: `refusal ${n + 1}` }));
      const [response] = await many(1);
      expect([response.status, response.bodyUsed, await response.text()]).toEqual([429, false, 'refusal 4']);
    });

    const reset = () => {
      throw new TypeError('fetch failed', { cause: { code: 'ECONNRESET' } });
    };
    const unreachable = () => {
      throw new TypeError('fetch failed', { cause: { code: 'ECONNREFUSED' } });
    };

    test.each([
      ['a bare 503', () => ({ status: 503 }), [4, 1, 4]],
      ['a 503 with Retry-After', () => ({ status: 503, headers: { 'retry-after': '5' } }), [4, 1, 4]],
      ['a 503 beside an empty quota', () => ({ status: 503, headers: { 'x-ratelimit-remaining': '0' } }), [4, 1, 4]],
      ['a 500 that advises a retry', () => ({ status: 500, headers: { 'x-should-retry': 'true' } }), [4, 1, 4]],
      ['a 408', () => ({ status: 408 }), [4, 1, 4]],
      ['a 504', () => ({ status: 504 }), [4, 1, 4]],
      ['a timeout', () => ({ takes: 900 }), [4, 1, 4]],
      ['a reset connection', reset, [4, 1, 4]],
      ['a refused connection', unreachable, [4, 4, 4]],
    ])('after %s, only what cannot be applied twice is repeated', async (_name, answer, expected) => {
      const attempts = [];
      for (const init of [
        { method: 'put' },
        { method: 'POST' },
        { method: 'POST', headers: { 'Idempotency-Key': '1' } },
      ]) {
        const { sent, many } = against(answer, { timeout: 500 });
        await many(1, init).catch(() => {});
        attempts.push(sent.length);
      }
      expect(attempts).toEqual(expected);
    });
  });
});

describe('with functions of the request and the response', () => {
  const against = (answer, options) => scripted(http.limitFetch, answer, options);

  test('uses a bucket of tokens as it refills, long before it is full again', async () => {
    let [level, at] = [6000, 0];
    const server = () => {
      [level, at] = [Math.min(6000, level + (performance.now() - at) / 10) - 2000, performance.now()];
      const headers = {
        'x-ratelimit-limit-tokens': '6000',
        'x-ratelimit-remaining-tokens': `${Math.floor(level)}`,
        'x-ratelimit-reset-tokens': `${Math.ceil((6000 - level) * 10)}ms`,
      };
      return { status: level < 0 ? 429 : 200, headers };
    };
    const { sent, many, refused } = against(server, { cost: async (request) => await request.json() });
    await many(5, { method: 'POST', body: '{"tokens":2000}' });
    expect([sent.map((time) => Math.round(time / 100) * 100), refused()]).toEqual([[0, 0, 0, 20_000, 40_000], 0]);
  });

  test('classify finds a refusal and a cost in the body, which the caller can still read', async () => {
    const points = slidingWindow({ limit: 100, interval: '1m', unit: 'points' });
    const { sent, many } = against((_request, n) => ({ body: JSON.stringify({ throttled: n === 0, spent: n * 7 }) }), {
      limits: [points],
      cost: { points: 50 },
      async classify(response) {
        const { throttled, spent } = await response.json();
        return { retryAfter: throttled ? '2s' : undefined, cost: { points: spent } };
      },
    });
    const [response] = await many(1, { method: 'POST' });
    expect([await response.json(), sent, points.remaining(), clock.countTimers()]).toEqual([
      { throttled: false, spent: 7 },
      [0, 2010],
      93,
      0,
    ]);
  });
});

test.each(['Bad Gateway', 502, undefined, Number.NaN])(
  'a function that throws %j after a 502 is retried',
  async (thrown) => {
    const statuses = [502, 200];
    const fetch = audible(async () => new Response(null, { status: statuses.shift() }));
    const get = http.createHttpQueue().wrap(async () => ((await fetch(URL)).ok ? 'done' : Promise.reject(thrown)));
    expect(await finish(get())).toBe('done');
  },
);
