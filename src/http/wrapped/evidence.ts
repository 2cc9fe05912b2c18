// Joins what was heard with what the client gave, to tell how a function ended and whether it may run again.
import { failedToConnect, findBreak } from '../calls/connection-errors.js';
import { isIdempotent } from '../fetch/outgoing.js';
import type { Heard } from '../listening/heard.js';
import type { Traffic } from '../listening/recording.js';
import { type Answer, findAnswer, findBody, findRequest, isOfGrpc, reportsFailure } from './shapes.js';

/** A server that answers so has not applied the request. */
const NOT_APPLIED = [401, 429, 529];

/** How an attempt ended. */
export interface Evidence {
  /** The response that the outcome reports, if any. */
  answer: Answer | undefined;
  /** The request that the outcome is about, if that was heard. */
  request: Heard | undefined;
  /** The function threw for a timeout or a broken connection. */
  isBroken: boolean;
  wasNeverSent: boolean;
  /** Whether the request that failed could be applied twice without harm. */
  isIdempotent: boolean;
  /** Whether some other request may have been applied, or a write was redirected. */
  hasWritten: boolean;
  hasSpentStream: boolean;
}

const neverConnected = ({ errorCode }: Heard): boolean => failedToConnect({ code: errorCode }, undefined);

function mayBeApplied(request: Heard): boolean {
  return request.isWrite && !NOT_APPLIED.includes(request.status ?? 0) && !neverConnected(request);
}

/** The latest request that failed, unless the function got past that. A refusal counts even beside later successes. */
function lastFailure(requests: Heard[]): Heard | undefined {
  const last = requests.findLast(({ status, errorCode }) => status ?? errorCode);
  if (last?.errorCode || (last?.status ?? 0) >= 400) return last;
  const refused = requests.findLast(({ status }) => status === 429);
  const latestOfRoute = requests.findLast(({ path, method }) => path === refused?.path && method === refused.method);
  return latestOfRoute === refused ? refused : undefined;
}

/** The request that an outcome is about, and the response as far as the outcome reports it. */
function match(
  value: unknown,
  wasThrown: boolean,
  { requests }: Traffic,
  trustsData: boolean,
): Pick<Evidence, 'answer' | 'request'> {
  const shown = findAnswer(value, wasThrown);
  const same = shown && requests.findLast(({ status }) => status === shown.status);
  if (same) return { request: same, answer: { ...shown, headers: same.headers, url: same.path } };
  const isOwn = shown && (!shown.mayBeData || (trustsData && requests.length === 0));
  if (isOwn && (shown.status >= 400 || requests.length === 0)) return { request: undefined, answer: shown };
  if (wasThrown && isOfGrpc(value)) return { request: undefined, answer: undefined };

  const request = lastFailure(requests) ?? requests.at(-1);
  const { status, headers, path: url = '', errorCode } = request ?? {};
  if (!status || errorCode || !(wasThrown || reportsFailure(value, status))) return { request, answer: undefined };
  return { request, answer: { status, headers, body: findBody(value), unread: undefined, url, mayBeData: false } };
}

/** With `trustsData`, a result that only looks like a response counts as one where nothing was heard. */
export function findEvidence(value: unknown, wasThrown: boolean, traffic: Traffic, trustsData: boolean): Evidence {
  const { answer, request } = match(value, wasThrown, traffic, trustsData);
  const shown = findRequest(value, wasThrown);
  const { isBroken, isOfFetch } = findBreak(wasThrown ? value : undefined);
  const all = [...traffic.requests, ...traffic.innerRequests];
  const isIdempotentAsShown = shown.method !== undefined && isIdempotent(shown.method, false);
  // The first request of a redirect may have gone unheard.
  const hidesRedirect =
    shown.wasRedirected && !isIdempotentAsShown && !all.some(({ status = 0 }) => status >= 300 && status < 400);
  // After a good response, a broken connection is some other one, such as a database's.
  const isOfRequest = request && !(isBroken && request.status && !request.errorCode);
  const hasStrayRedirect = request ? traffic.strayRedirects.has(request.origin) : traffic.strayRedirects.size > 0;
  return {
    answer,
    request,
    isBroken: wasThrown && (isBroken || findBreak({ code: request?.errorCode }).isBroken),
    wasNeverSent: request ? neverConnected(request) : failedToConnect(value, undefined) && (isOfFetch || shown.isShown),
    isIdempotent: isOfRequest ? !request.isWrite || isIdempotent(request.method, false) : isIdempotentAsShown,
    hasWritten:
      all.some((other) => other !== request && mayBeApplied(other)) ||
      hidesRedirect ||
      (hasStrayRedirect && !isIdempotentAsShown),
    hasSpentStream: shown.isStreamed || all.some(({ isStreamed }) => isStreamed),
  };
}
