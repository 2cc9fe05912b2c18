import { isObject } from '../checks.js';
import { peek } from './bodies.js';
import type { Reading } from './parse-rate-limit.js';

/** What a response means for the request and for its key. */
export interface Verdict {
  /** The server is over a limit or overloaded, so the key is held. */
  refused: boolean;
  /** How long for; without it, by backoff. */
  wait?: number | undefined;
  /** `if idempotent` where the request may have been applied. */
  retry: boolean | 'if idempotent';
}

/** GitHub's advice for a secondary limit that names no time. */
const SECONDARY_LIMIT_WAIT = 60_000;

/** An account that is out of money, at OpenAI and at Anthropic. No wait helps. */
const PERMANENT = /"(insufficient_quota|enforced_spend_limit_reached)"/;

export function exhausted(readings: Reading[]): Reading[] {
  return readings.filter((reading) => reading.remaining !== undefined && reading.remaining < 1);
}

/** Judges a response by its status, its headers and, for a 403 or 429, the start of its body. */
export async function judge(
  response: Response,
  retryAfterMs: number | undefined,
  readings: Reading[],
): Promise<Verdict> {
  const { status, headers } = response;
  if (status < 400) return { refused: false, retry: false };
  const body = status === 403 || status === 429 ? await peek(response) : '';
  if (PERMANENT.test(body)) return { refused: false, retry: false };

  const empty = exhausted(readings);
  // A quota that refills is usable long before its reset, and the learner knows when.
  const resets = empty.flatMap(({ refills, resetMs }) => (!refills && resetMs ? [resetMs] : []));
  const secondary = /secondary rate limit/i.test(body) ? SECONDARY_LIMIT_WAIT : undefined;
  const wait = retryAfterMs ?? (resets.length > 0 ? resets.reduce((a, b) => Math.max(a, b)) : secondary);
  const signalsLimit = wait !== undefined || empty.length > 0;
  const refused = [429, 503, 529].includes(status) || ([403, 418].includes(status) && signalsLimit);

  const advice = headers.get('x-should-retry') ?? headers.get('stripe-should-retry');
  if (advice === 'false') return { refused: refused && wait !== undefined, wait, retry: false };
  // A 503 that names no time may come from a proxy, after the server behind it has applied the request.
  if (advice === 'true' || (refused && (status !== 503 || signalsLimit))) return { refused, wait, retry: true };
  return { refused, wait, retry: [502, 503, 504].includes(status) && 'if idempotent' };
}

/** Whether `fetch` failed before any of the request could have reached a server. */
export function wasNeverSent(error: unknown): boolean {
  const code = isObject(error) && (isObject(error.cause) ? error.cause.code : error.code);
  return ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'UND_ERR_CONNECT_TIMEOUT'].includes(code as string);
}
