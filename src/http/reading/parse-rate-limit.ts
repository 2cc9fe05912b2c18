import { cautious, date, untilReset, untilRetry } from '../../time/header-values.js';
import { dialectReadings, familyReadings } from './dialects.js';
import { type Fields, readHeaders } from './fields.js';
import { ietfReadings } from './ietf-fields.js';
import type { Quota, Reading } from './reading.js';
import { OTHER_WAITS, WAITS_IN_MS, WAITS_WITH_UNIT } from './vendors.js';

/** What a response says of the server's limits. */
export interface RateLimit {
  /** How long the server asks to be left alone. */
  retryAfterMs?: number;
  quotas: Quota[];
}

/** As `RateLimit`, with what each dialect implies. */
export interface RateLimitHeaders {
  fields: Fields;
  /** The time by the server's clock. */
  now: number;
  retryAfterMs: number | undefined;
  /** A reset that belongs to no quota. It means something only on a refusal. */
  otherWait: number | undefined;
  readings: Reading[];
}

function saysSomething(reading: Reading): boolean {
  return reading.limit !== undefined || reading.remaining !== undefined;
}

function readingsIn(fields: Fields, now: number): Reading[] {
  // A cached response tells of the past.
  if (cautious(fields.get('age'), Math.max)) return [];
  let readings = ietfReadings(fields.get('ratelimit'), fields.get('ratelimit-policy')).filter(saysSomething);
  for (const dialect of dialectReadings(fields, now)) {
    // One quota may be sent in two dialects.
    const known = new Map(readings.map((reading) => [reading.remaining, reading]));
    const isNew = (reading: Reading): boolean => {
      const other = known.get(reading.remaining);
      if (!other || (other.limit ?? reading.limit) !== (reading.limit ?? other.limit)) return true;
      other.limit ??= reading.limit;
      return false;
    };
    readings = readings.concat(dialect.filter(saysSomething).filter(isNew));
  }
  return readings.concat(familyReadings(fields, now).filter(saysSomething));
}

function otherWaitIn(fields: Fields, now: number): number | undefined {
  let longest: number | undefined;
  for (const [name, text] of fields) {
    if (name.length > 64 || !OTHER_WAITS.test(name)) continue;
    const remaining = name.replace(/reset(-after|time)?/, 'remaining');
    if (remaining !== name && cautious(fields.get(remaining), Math.min) !== undefined) continue;
    const inMs = /-(ms|milliseconds)$/.test(name);
    const wait = cautious(text, Math.max, inMs ? undefined : (part) => untilReset(part, now));
    if (wait !== undefined) longest = Math.max(longest ?? 0, wait);
  }
  return longest;
}

export function readRateLimit(headers: unknown): RateLimitHeaders {
  const fields = readHeaders(headers);
  // The server's clock may be off, but its absolute times agree with its own `Date`.
  const now = cautious(fields.get('date'), Math.min, date) ?? Date.now();
  const exactWaits = [
    ...WAITS_IN_MS.map((name) => cautious(fields.get(name), Math.max)),
    ...WAITS_WITH_UNIT.map((name) => cautious(fields.get(name), Math.max, (text) => untilReset(text, now))),
  ];
  const retryAfterMs = exactWaits.find((ms) => ms !== undefined) ?? untilRetry(fields.get('retry-after'), now);
  return { fields, now, retryAfterMs, otherWait: otherWaitIn(fields, now), readings: readingsIn(fields, now) };
}

function withoutBlanks<T extends object>(record: T): T {
  return Object.fromEntries(Object.entries(record).filter(([, value]) => value !== undefined)) as T;
}

/**
 * Reads `Retry-After` and the rate-limit headers of the IETF drafts and the common vendors. Ignores what is malformed,
 * and never throws. `headers` may be a `Headers`, a map or a plain object.
 */
export function parseRateLimit(response: { status?: number | undefined; headers: object }): RateLimit {
  const { retryAfterMs, readings } = readRateLimit(response?.headers);
  const quotas = readings.map(({ name, limit, remaining, resetMs }) =>
    withoutBlanks({ name, limit, remaining, resetMs }),
  );
  return withoutBlanks({ retryAfterMs, quotas });
}
