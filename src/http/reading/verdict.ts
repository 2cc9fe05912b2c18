import { decimal, untilReset } from '../../time/header-values.js';
import { graphqlRefusal } from './graphql.js';
import type { RateLimitHeaders } from './parse-rate-limit.js';
import type { Reading } from './reading.js';
import {
  ACCOUNT_STATUSES,
  BODY_REFUSALS,
  BODY_RESETS,
  BODY_WAITS,
  DOUBTFUL_STATUSES,
  GATEWAY_STATUSES,
  GRAPHQL_STATUSES,
  HEADER_REFUSALS,
  REFUSING_STATUSES,
  REPLAYED,
  RETRY_ADVICE,
  SPENT_ACCOUNT,
  TOO_LARGE,
} from './vendors.js';

/** What a response means for the request and for its key. */
export interface Verdict {
  /** The server is over a limit or overloaded, so later requests must wait. */
  refused: boolean;
  /** How long for, if the server says. */
  wait?: number | undefined;
  /** No wait will clear the refusal, so nothing is held or retried for it. Another account may fare better. */
  lasting?: 'of account' | 'of request';
  /** The server is broken or cannot be reached. `wait` is what it has said of that. */
  failure?: { wait: number | undefined };
  /** True only with a sign that the request was turned away, and `if idempotent` where it may have been applied. */
  retry: boolean | 'if idempotent';
  /** The verdict comes from the user's function, which has thrown a `RetryAfterError`. */
  isOwn?: boolean;
  /** The verdict comes from the user's `classify`. */
  isClassified?: boolean;
  /** A 409, which may only say that an earlier try of the same `Idempotency-Key` still runs. */
  mayBeRunning?: boolean;
}

export const ACCEPTED: Verdict = { refused: false, retry: false };

/** A timeout, or a connection that broke or was never made. */
export const UNANSWERED: Verdict = { refused: false, retry: 'if idempotent', failure: { wait: undefined } };

export function ownVerdict({ retryAfterMs }: { retryAfterMs: number | undefined }): Verdict {
  return { refused: true, wait: retryAfterMs, retry: true, isOwn: true };
}

/** The readings that say something about later requests. A 401's are of nobody's account, and a limit of 0 is none. */
export function usableReadings(status: number, { readings }: RateLimitHeaders): Reading[] {
  return status === 401 ? [] : readings.filter(({ remaining, limit }) => remaining !== undefined && limit !== 0);
}

function isEmpty({ remaining = Infinity }: Reading): boolean {
  return remaining < 1;
}

/** Programs meet these in their ordinary course, and no server refuses with them. */
const PLAIN_ERRORS = [404, 410, 412];

/** Whether the body can change the verdict. Reading it costs time, so a success is looked into only with a reason. */
export function needsBody(status: number, report: RateLimitHeaders, path = ''): boolean {
  if (status !== 200) return status >= 400 && !PLAIN_ERRORS.includes(status);
  const mayRefuse = report.readings.some(isEmpty) || report.retryAfterMs !== undefined || /graphql/i.test(path);
  return mayRefuse && /json\s*(;|$)/.test(report.fields.get('content-type') ?? 'json');
}

function waitInBody(body: string, now: number): number | undefined {
  for (const [finds, unit] of BODY_WAITS) {
    const count = decimal(finds.exec(body)?.[1]);
    if (count !== undefined) return Math.ceil(count * unit);
  }
  const reset = BODY_RESETS.map((finds) => finds.exec(body)?.[1]).find(Boolean);
  return reset === undefined ? undefined : untilReset(reset, now);
}

/** Some servers put `Retry-After` on every response, as another name for the reset of a quota that has room. */
function onlyRepeatsReset(wait: number, readings: Reading[]): boolean {
  return readings.some(({ resetMs = Infinity }) => Math.abs(resetMs - wait) <= 2000);
}

/** A refusal that a vendor's code or message shows. */
interface Sign {
  /** The vendor's advice, where the response names no wait. */
  wait?: number | undefined;
  /** A part of the operation may have run before it was refused. */
  hasBegun?: boolean;
}

function findSign(status: number, { fields }: RateLimitHeaders, body: string): Sign | undefined {
  const inGraphql = GRAPHQL_STATUSES.includes(status) ? graphqlRefusal(body) : undefined;
  const inHeader = status >= 400 && HEADER_REFUSALS.some(({ header, finds }) => finds.test(fields.get(header) ?? ''));
  const inBody = BODY_REFUSALS.find(
    ({ finds, statuses }) => (statuses?.includes(status) ?? status >= 400) && finds.test(body),
  );
  return inGraphql ?? inBody ?? (inHeader ? {} : undefined);
}

/** A 501 says that the request is not supported, which no later try changes. */
function isServerError(status: number): boolean {
  return status >= 500 && status !== 501;
}

/**
 * Judges a response by its status, its headers and, where `needsBody`, the start of its body. Of the server's own
 * errors, only a gateway's are worth a retry, unless a retry `runsFunction` anew.
 */
export function judge(status: number, report: RateLimitHeaders, body: string, runsFunction = false): Verdict {
  const { fields, retryAfterMs, otherWait } = report;
  const sign = findSign(status, report, body);
  if (status < 400 && !sign) return ACCEPTED;
  const isOfAccount = ACCOUNT_STATUSES.includes(status) || SPENT_ACCOUNT.some((finds) => finds.test(body));
  const lasting = isOfAccount ? 'of account' : TOO_LARGE.test(body) ? 'of request' : undefined;
  if (lasting && status < 500) return { ...ACCEPTED, lasting };

  const readings = usableReadings(status, report);
  const empty = readings.filter(isEmpty);
  const asksToWait = retryAfterMs !== undefined && !onlyRepeatsReset(retryAfterMs, readings);
  const showsLimit = sign !== undefined || empty.length > 0 || asksToWait;
  const isLimit =
    sign !== undefined || REFUSING_STATUSES.includes(status) || (DOUBTFUL_STATUSES.includes(status) && showsLimit);
  // A 503 may be a limit's, so it holds. But whatever its headers, a proxy may have sent it after the request was applied.
  const refused = isLimit || status === 503;

  // A quota that refills is usable long before its reset, and the learner knows when.
  const resets = empty.flatMap(({ refills, resetMs }) => (!refills && resetMs ? [resetMs] : []));
  const latestReset = resets.length > 0 ? resets.reduce((a, b) => Math.max(a, b)) : undefined;
  const given = status === 503 && !showsLimit ? undefined : retryAfterMs;
  const stated = given ?? waitInBody(body, report.now) ?? latestReset ?? otherWait ?? sign?.wait;
  // A server that rounds down says 0 for anything under a second.
  const wait = refused ? (stated === 0 ? 1000 : stated) : undefined;
  const failure = isServerError(status) && !isLimit ? { failure: { wait: wait ?? retryAfterMs } } : {};

  const advice = RETRY_ADVICE.map((name) => fields.get(name)).find(Boolean);
  if (advice === 'false') return { refused: wait !== undefined, wait, retry: false, ...failure };
  if (isLimit && !sign?.hasBegun) return { refused, wait, retry: true };
  const mayPass =
    refused ||
    advice === 'true' ||
    status === 408 ||
    (runsFunction ? isServerError(status) : GATEWAY_STATUSES.includes(status));
  const mayBeRunning = status === 409 && !fields.has(REPLAYED);
  return { refused, wait, retry: mayPass && 'if idempotent', mayBeRunning, ...failure };
}
