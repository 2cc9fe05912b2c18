import fc from 'fast-check';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { parseRateLimit } from '../../src/http/index.js';
import { clock, useFakeClock } from '../support/fake-clock.js';
import { dialects, NOW } from './dialects.js';

useFakeClock();
afterEach(() => vi.unstubAllEnvs());

function parse(headers, status = 429) {
  clock.setSystemTime(NOW);
  return parseRateLimit({ status, headers });
}

const byName = (result) => ({
  ...result,
  quotas: result.quotas.toSorted((a, b) => a.name?.localeCompare(b.name) ?? 0),
});

describe.each(['UTC', 'Asia/Kathmandu', 'America/Los_Angeles'])('in %s', (zone) => {
  for (const { name, status, headers, means } of dialects) {
    test(name, () => {
      vi.stubEnv('TZ', zone);
      expect(new Date(NOW).getTimezoneOffset() === 0).toBe(zone === 'UTC');
      for (const form of [headers, new Headers(headers)])
        expect(byName(parse(form, status))).toStrictEqual(byName(means));
    });
  }
});

test.each([
  ['Monday, 02-Mar-26 12:00:05 GMT', 5000],
  ['Mon, 02 Mar 2026 12:00:05 GMT, Mon, 02 Mar 2026 12:00:09 GMT', 9000],
  ['Fri, 31 Apr 2026 12:00:00 GMT', undefined],
  ['Mon, 02 Mar 2026 25:00:00 GMT', undefined],
  ['1e3', undefined],
  [['3', '4'], 4000],
  [7, 7000],
])('Retry-After %j is %s ms', (value, ms) => {
  expect(parse({ 'Retry-After': value }).retryAfterMs).toBe(ms);
});

test.each([
  ['2026-03-02T12:01Z', 60_000],
  ['2026-03-02T08:30:01.5-03:30', 1500],
  ['2026-03-02T12:01:00', undefined],
  ['1m0.5s', 60_500],
  ['12ms', 12],
])('a reset of %j is in %s ms', (reset, ms) => {
  expect(parse({ 'x-ratelimit-remaining': '1', 'x-ratelimit-reset': reset }).quotas[0].resetMs).toBe(ms);
});

test('never throws, and gives only finite numbers of 0 or more', () => {
  const fields = dialects.flatMap(({ headers }) => Object.entries(headers));
  const noise = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.double().map(String),
    fc.constantFrom('-', '-0', '9'.repeat(400), ',', ';', '"'),
  );
  const field = fc
    .tuple(fc.constantFrom(...fields), fc.nat(40), fc.nat(3), fc.option(noise))
    .map(([[name, value], at, cut, added]) => [
      name,
      added === null ? value : value.slice(0, at) + added + value.slice(at + cut),
    ]);
  const headers = fc.oneof(
    { weight: 9, arbitrary: fc.array(field, { maxLength: 25, size: 'max' }).map(Object.fromEntries) },
    { weight: 1, arbitrary: fc.anything() },
  );
  let seen = 0;
  const isSane = (given) => {
    const { retryAfterMs, quotas } = parse(given);
    const numbers = [retryAfterMs, ...quotas.flatMap(({ limit, remaining, resetMs }) => [limit, remaining, resetMs])];
    seen += quotas.length;
    return numbers.every((number) => number === undefined || (Number.isFinite(number) && number >= 0));
  };
  fc.assert(fc.property(headers, isSane), { seed: 9110, numRuns: 3000 });
  expect(seen).toBeGreaterThan(1000);
});

test.each([
  'Thu, 31 Dec 2026 00:10:00 +0000',
  'Thu, 31 Dec 2026 02:10:00 GMT+0200',
  'thu, 31 dec 2026 00:10:00 gmt',
  '31 Dec 2026 00:10 UTC',
  '2026-12-31 00:10:00 UTC',
  '2026-12-30 19:10:00 -0500',
  '600s',
  '600 seconds',
  '10 min',
  '00:10:00',
])('a Retry-After of %s is ten minutes', (wait) => {
  expect(parse({ date: 'Thu, 31 Dec 2026 00:00:00 GMT', 'retry-after': wait }).retryAfterMs).toBe(600_000);
});

test.each([
  [{ 'x-ratelimit-limit': '1,200', 'x-ratelimit-remaining': '1,000' }, [{ limit: 1200, remaining: 1000 }]],
  [{ 'x-ratelimit-limit': '1,200', 'x-ratelimit-remaining': '999' }, [{ limit: 1200, remaining: 999 }]],
  [{ 'x-ratelimit-remaining-tokens': '1,000,000' }, [{ name: 'tokens', remaining: 1e6 }]],
  [
    { 'x-ratelimit-limit': '100,1000', 'x-ratelimit-usage': '10,250' },
    [
      { limit: 100, remaining: 90 },
      { limit: 1000, remaining: 750 },
    ],
  ],
  [{ ratelimit: '"api";a=3;w=7' }, [{ name: 'api', remaining: 3, resetMs: 7000 }]],
])('%j has the quotas %j', (headers, quotas) => {
  expect(parse(headers).quotas).toEqual(quotas);
});
