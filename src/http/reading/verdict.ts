import { isObject } from '../../checks.js';
import { decimal, untilReset } from '../../time/header-values.js';
import type { RateLimitHeaders } from './parse-rate-limit.js';
import type { Reading } from './reading.js';
import {
  ACCOUNT_STATUSES,
  BODY_REFUSALS,
  BODY_RESETS,
  BODY_WAITS,
  DOUBTFUL_STATUSES,
  GATEWAY_STATUSES,
  GRAPHQL_REFUSALS,
  GRAPHQL_STATUSES,
  REFUSING_STATUSES,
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
  /** It is a refusal that no wait will clear, so nothing is held or retried for it. Another account may fare better. */
  lasting?: 'of account' | 'of request';
  /** The server is broken or cannot be reached. `wait` is what it has said of that. */
  failure?: { wait: number | undefined };
  /** `if idempotent` where the request may have been applied. */
  retry: boolean | 'if idempotent';
  /** It is the word of the user's function, which has thrown a `RetryAfterError`. */
  isOwn?: boolean;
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

/** Whether the body can change the verdict. Reading it costs time, so a success is looked into only with a reason. */
export function needsBody(status: number, report: RateLimitHeaders, path = ''): boolean {
  if (status !== 200) return status === 429 || BODY_REFUSALS.some(({ statuses }) => statuses.includes(status));
  const mayRefuse = report.readings.some(isEmpty) || report.retryAfterMs !== undefined || /graphql/i.test(path);
  return mayRefuse && /json\s*(;|$)/.test(report.fields.get('content-type') ?? 'json');
}

/** With any data, a part of the operation has run. */
function isGraphqlRefusal(body: string): boolean {
  if (!GRAPHQL_REFUSALS.some((code) => body.includes(code))) return false;
  try {
    const { data, errors } = JSON.parse(body);
    const refuses = (error: { type?: string; extensions?: { code?: string } }): boolean =>
      GRAPHQL_REFUSALS.includes(error.type ?? error.extensions?.code ?? '');
    return !isObject(data) && errors.some(refuses);
  } catch {
    return false;
  }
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

/**
 * Judges a response by its status, its headers and, where `needsBody`, the start of its body. Of the server's own
 * errors, only a gateway's are worth a retry. Where a retry `runsFunction` anew, all are, but the server's advice cannot
 * make that safe: the function may make a new idempotency key.
 */
export function judge(status: number, report: RateLimitHeaders, body: string, runsFunction = false): Verdict {
  const verdict = judgeForRequest(status, report, body, runsFunction);
  const isFailure = isServerError(status) && !(verdict.refused && status !== 503);
  return isFailure ? { ...verdict, failure: { wait: verdict.wait ?? report.retryAfterMs } } : verdict;
}

/** A 501 says that the request is not supported, which no later try changes. */
function isServerError(status: number): boolean {
  return status >= 500 && status !== 501;
}

function judgeForRequest(status: number, report: RateLimitHeaders, body: string, runsFunction: boolean): Verdict {
  const { fields, retryAfterMs, otherWait } = report;
  const refusesInBody = GRAPHQL_STATUSES.includes(status) && isGraphqlRefusal(body);
  const known = BODY_REFUSALS.find(({ finds, statuses }) => statuses.includes(status) && finds.test(body));
  if (status < 400 && !refusesInBody && !known) return ACCEPTED;
  const isOfAccount = ACCOUNT_STATUSES.includes(status) || SPENT_ACCOUNT.some((finds) => finds.test(body));
  const lasting = isOfAccount ? 'of account' : TOO_LARGE.test(body) ? 'of request' : undefined;
  if (lasting) return status < 500 ? { ...ACCEPTED, lasting } : ACCEPTED;

  const readings = usableReadings(status, report);
  const empty = readings.filter(isEmpty);
  const asksToWait = retryAfterMs !== undefined && !onlyRepeatsReset(retryAfterMs, readings);
  const showsLimit = refusesInBody || known !== undefined || empty.length > 0 || asksToWait;
  const refused =
    refusesInBody ||
    known !== undefined ||
    REFUSING_STATUSES.includes(status) ||
    (DOUBTFUL_STATUSES.includes(status) && showsLimit);

  // A quota that refills is usable long before its reset, and the learner knows when.
  const resets = empty.flatMap(({ refills, resetMs }) => (!refills && resetMs ? [resetMs] : []));
  const latestReset = resets.length > 0 ? resets.reduce((a, b) => Math.max(a, b)) : undefined;
  const given = status === 503 && !showsLimit ? undefined : retryAfterMs;
  const stated = given ?? waitInBody(body, report.now) ?? latestReset ?? otherWait ?? known?.wait;
  // A server that rounds down says 0 for anything under a second.
  const wait = refused ? (stated === 0 ? 1000 : stated) : undefined;

  const advice = RETRY_ADVICE.map((name) => fields.get(name)).find(Boolean);
  if (advice === 'false') return { refused: wait !== undefined, wait, retry: false };
  // A 503 that names no time may come from a proxy, after the server behind it has applied the request.
  if (refused && (status !== 503 || showsLimit)) return { refused, wait, retry: true };
  if (advice === 'true') return { refused, wait, retry: runsFunction ? 'if idempotent' : true };
  const mayPass = runsFunction ? isServerError(status) : GATEWAY_STATUSES.includes(status);
  return { refused, wait, retry: mayPass && 'if idempotent' };
}
