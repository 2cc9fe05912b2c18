// Joins what was heard with what the client gave, to tell how a function ended and whether it may run again.

import { type Heard, isRedirect, isSameRoute, verdictOn } from '../listening/heard.js';
import type { Traffic } from '../listening/recording.js';
import { failedToConnect, findBreak } from '../reading/connection-errors.js';
import { isIdempotent, isWrite } from '../reading/methods.js';
import { findApi, isSideRequest, type UsualOrigin } from './api-origin.js';
import { type Answer, findAnswer, findBody, findRequest, isOfGrpc, reportsFailure } from './shapes.js';

/** How an attempt ended. */
export interface Evidence {
  /** The origin of the API, and the requests to it. */
  api: string | undefined;
  ofApi: Heard[];
  /** The response that the outcome reports, if any. */
  answer: Answer | undefined;
  /** The request that the outcome is about, if that was heard. */
  request: Heard | undefined;
  /** The function threw for a timeout or a broken connection. */
  isBroken: boolean;
  wasNeverSent: boolean;
  /** Whether the request that failed could be applied twice without harm. */
  isIdempotent: boolean;
  /** Whether that request is, or for all that is known may be, a write. */
  isWrite: boolean;
  /** Whether some other request may have been applied, or a write was redirected. `isRefused` is the outcome's verdict. */
  hasWritten(isRefused: boolean): boolean;
  hasSpentStream: boolean;
  /** Whether its client can be heard. If not, nothing is known of its earlier requests. */
  wasHeard: boolean;
}

/**
 * `refused` is a request that the outcome shows to be refused. Bodies are not heard, so an earlier try of its route with
 * the same error status is taken to be refused too, as are the AWS SDK's retries after a 400.
 */
function mayBeApplied(request: Heard, refused: Heard | undefined): boolean {
  const { mayBeResent, status = 0 } = request;
  if (!request.isWrite || mayBeResent) return request.isWrite;
  const isLikeRefused = status >= 400 && status < 500 && status === refused?.status && isSameRoute(request, refused);
  const isRefused = status === 401 || isLikeRefused || (status >= 400 && verdictOn(request).retry === true);
  return !isRefused && !request.wasNeverSent;
}

/** The latest request that failed, unless the function got past that. A refusal counts even beside later successes. */
export function lastFailure(requests: Heard[]): Heard | undefined {
  const last = requests.findLast(({ status, errorCode }) => status ?? errorCode);
  if (last?.errorCode || (last?.status ?? 0) >= 400) return last;
  const refused = requests.findLast(({ status }) => status === 429);
  return refused && requests.findLast((request) => isSameRoute(request, refused)) === refused ? refused : undefined;
}

/** The request that an outcome is about, and the response as far as the outcome reports it. */
function match(
  value: unknown,
  wasThrown: boolean,
  shown: Answer | undefined,
  requests: Heard[],
  trustsData: boolean,
): Pick<Evidence, 'answer' | 'request'> {
  const same = shown && requests.findLast(({ status }) => status === shown.status);
  if (same) return { request: same, answer: { ...shown, headers: same.headers, url: same.path } };
  const isOwn = shown && (!shown.mayBeData || (trustsData && requests.length === 0));
  if (isOwn && (shown.status >= 400 || requests.length === 0)) return { request: undefined, answer: shown };
  if (wasThrown && isOfGrpc(value)) return { request: undefined, answer: undefined };
  const request = lastFailure(requests) ?? requests.at(-1);
  const { status, headers, path: url = '', errorCode } = request ?? {};
  // An error status stands whatever becomes of its body. A success whose body broke off is a broken connection.
  const isAnswered = status !== undefined && (status >= 400 || !errorCode);
  if (!isAnswered || !(wasThrown || reportsFailure(value, status))) return { request, answer: undefined };
  return { request, answer: { status, headers, body: findBody(value), unread: undefined, url, mayBeData: false } };
}

/** With `trustsData`, a result that only looks like a response counts as one where nothing was heard. */
export function findEvidence(
  value: unknown,
  wasThrown: boolean,
  traffic: Traffic,
  usual: UsualOrigin,
  trustsData: boolean,
): Evidence {
  const shownAnswer = findAnswer(value, wasThrown);
  const api = findApi(shownAnswer, wasThrown || reportsFailure(value, Number.NaN), traffic.requests, usual);
  const all = [...traffic.requests, ...traffic.innerRequests].filter((each) => !isSideRequest(each, api));
  const ofApi = traffic.requests.filter((each) => each.origin === api && !isSideRequest(each, api));
  const { answer, request } = match(value, wasThrown, shownAnswer, ofApi, trustsData);
  const shown = findRequest(value, wasThrown);
  const { isBroken, isOfFetch } = findBreak(wasThrown ? value : undefined);
  const isIdempotentAsShown = shown.method !== undefined && isIdempotent(shown.method);
  // The first request of a redirect may have gone unheard.
  const hidesRedirect = shown.wasRedirected && !isIdempotentAsShown && !all.some(isRedirect);
  // After a good response, a broken connection is some other one, such as a database's.
  const isOfRequest = request && !(isBroken && request.status && !request.errorCode);
  const hasStrayRedirect = request ? traffic.strayRedirects.has(request.origin) : traffic.strayRedirects.size > 0;
  const hasStrayWrite = [...traffic.strayWrites.values()].some(
    (stray) => !isSideRequest(stray, api) || traffic.strayRedirects.has(stray.origin),
  );
  // Only an outcome that shows the status itself is surely about the last try.
  const hidesResend = request?.mayBeResent === true && shownAnswer?.status !== request.status;
  return {
    api,
    ofApi,
    answer,
    request,
    isBroken: wasThrown && (isBroken || findBreak({ code: request?.errorCode }).isBroken),
    wasNeverSent: request
      ? request.wasNeverSent === true
      : failedToConnect(value, undefined) && (isOfFetch || shown.isShown),
    isIdempotent: isOfRequest ? isIdempotent(request.method) : isIdempotentAsShown,
    isWrite: isOfRequest ? request.isWrite : isWrite(shown.method ?? 'POST'),
    hasWritten: (isRefused) =>
      all.some((other) => other !== request && mayBeApplied(other, isRefused ? request : undefined)) ||
      (hasStrayWrite && request !== undefined) ||
      hidesRedirect ||
      hidesResend ||
      (hasStrayRedirect && !isIdempotentAsShown),
    hasSpentStream: shown.isStreamed || all.some(({ isStreamed, origin }) => isStreamed && origin === (api ?? origin)),
    wasHeard: (request !== undefined || traffic.innerRequests.length > 0) && !hasStrayWrite,
  };
}
