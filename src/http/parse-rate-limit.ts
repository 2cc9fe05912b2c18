import { cautious, date, decimal, readHeaders, seconds, untilDate, untilReset } from './header-values.js';
import { ietfReadings } from './ietf-fields.js';

/** One of a server's limits. What the server did not say is absent. */
export interface Quota {
  name?: string;
  limit?: number;
  remaining?: number;
  /** The ms until its window ends or, for OpenAI and Anthropic, until it is full again. */
  resetMs?: number;
}

/** What a response says of the server's limits. */
export interface RateLimit {
  /** How long the server asks to be left alone. */
  retryAfterMs?: number;
  quotas: Quota[];
}

/** A quota, with what its dialect implies. */
export interface Reading extends Quota {
  /** What it counts, if not requests. */
  unit?: string;
  /** It fills continuously, and `resetMs` is when it will be full. */
  refills?: boolean;
  /** It is one of several on the host, each for some of the routes. */
  scoped?: boolean;
}

type Fields = Map<string, string>;

function triple(fields: Fields, now: number, nameOf: (part: string) => string): Reading {
  return {
    limit: cautious(fields.get(nameOf('limit')), Math.min),
    remaining: cautious(fields.get(nameOf('remaining')), Math.min),
    resetMs: cautious(fields.get(nameOf('reset')), Math.max, (text) => untilReset(text, now)),
  };
}

/** The dialects with one quota, in `<prefix>-limit`, `-remaining` and `-reset`. Relative resets come first. */
function singleReadings(fields: Fields, now: number): Reading[] {
  return ['ratelimit', 'x-ratelimit', 'x-rate-limit'].map((prefix) => {
    const reading = triple(fields, now, (part) => `${prefix}-${part}`);
    const scope = fields.get(`${prefix}-resource`) || fields.get(`${prefix}-bucket`);
    return {
      ...reading,
      name: scope || fields.get(`${prefix}-name`) || undefined,
      resetMs: cautious(fields.get(`${prefix}-reset-after`), Math.max, seconds) ?? reading.resetMs,
      scoped: Boolean(scope),
    };
  });
}

/** OpenAI's and Anthropic's, with a family of headers for each quota. */
function familyReadings(fields: Fields, now: number): Reading[] {
  const families = new Map<string, Reading>();
  for (const field of fields.keys()) {
    const openai = /^x-ratelimit-(?:limit|remaining)-(.+)$/.exec(field)?.[1];
    const name = openai ?? /^anthropic-ratelimit-(.+)-(?:limit|remaining)$/.exec(field)?.[1];
    if (name === undefined || families.has(name)) continue;
    const nameOf = (part: string): string =>
      openai ? `x-ratelimit-${part}-${name}` : `anthropic-ratelimit-${name}-${part}`;
    const unit = name.includes('tokens') ? name : undefined;
    families.set(name, { name, ...triple(fields, now, nameOf), unit, refills: true });
  }
  return [...families.values()];
}

function shopifyReading(fields: Fields): Reading {
  const [used, limit, extra] = fields.get('x-shopify-shop-api-call-limit')?.split('/', 3).map(decimal) ?? [];
  return used === undefined || limit === undefined || extra ? {} : { limit, remaining: Math.max(0, limit - used) };
}

function saysSomething(reading: Reading): boolean {
  return reading.limit !== undefined || reading.remaining !== undefined;
}

/** As `parseRateLimit`, with what each dialect implies. */
export function readRateLimit(headers: unknown): { retryAfterMs: number | undefined; readings: Reading[] } {
  const fields = readHeaders(headers);
  // The server's clock may be off, but its absolute times agree with its own `Date`.
  const now = cautious(fields.get('date'), Math.min, date) ?? Date.now();
  const retryAfterMs =
    cautious(fields.get('retry-after-ms'), Math.max) ??
    cautious(fields.get('x-ms-retry-after-ms'), Math.max) ??
    cautious(fields.get('retry-after'), Math.max, (text) => seconds(text) ?? untilDate(text, now));
  // A cached response tells of the past.
  if (cautious(fields.get('age'), Math.max)) return { retryAfterMs, readings: [] };

  const readings = ietfReadings(fields.get('ratelimit'), fields.get('ratelimit-policy')).filter(saysSomething);
  for (const single of [...singleReadings(fields, now), shopifyReading(fields)].filter(saysSomething)) {
    // One quota may be sent in two dialects.
    const repeats = (other: Reading): boolean =>
      other.remaining === single.remaining && (other.limit ?? single.limit) === (single.limit ?? other.limit);
    if (!readings.some(repeats)) readings.push(single);
  }
  return { retryAfterMs, readings: [...readings, ...familyReadings(fields, now).filter(saysSomething)] };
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
