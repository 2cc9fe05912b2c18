import { attemptOf } from '../../attempts/context.js';
import { abortReason, abortWith, throwIfAborted } from '../../platform.js';
import { follow } from '../../signals.js';
import { RetryAfterError } from '../../task/errors.js';
import type { TaskContext } from '../../task/task.js';
import { groupOfPath } from '../accounts/groups.js';
import { Call, type CallSettings, type Client, type Report } from '../calls/call.js';
import { applyClassification, type Classified } from '../calls/classification.js';
import type { Aim, Conduct } from '../calls/decision.js';
import { type Route, routeOf } from '../learning/routes.js';
import { isRedirect } from '../listening/heard.js';
import { Recording } from '../listening/recording.js';
import { copyOf, discard, peek } from '../reading/bodies.js';
import { failedToConnect, findBreak } from '../reading/connection-errors.js';
import { isWrite } from '../reading/methods.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import {
  ACCEPTED,
  judge,
  needsBody,
  ownVerdict,
  UNANSWERED,
  usableReadings,
  type Verdict,
} from '../reading/verdict.js';
import { endpointOf, itemOf } from '../subject.js';
import type { Outgoing } from './outgoing.js';

export type Classify = (response: Response, request: Request) => Classified;

export interface FetchSettings {
  fetch: typeof fetch;
  /** Whether the queue has a signal or a timeout, which may end any request. */
  mayAbort(): boolean;
  classify: Classify | undefined;
  watchRequests: boolean;
}

/** One call of the limited `fetch`: it sends each attempt, and reports how that ended. */
export class FetchCall implements Client {
  readonly route: Route;
  readonly account: string;
  readonly endpoint: string;
  readonly isRepeatable: boolean;
  readonly isKnownWrite: boolean;
  readonly call: Call;
  /** The latest response. It is not the task's result, which listeners see. */
  response: Response | undefined = undefined;
  readonly #outgoing: Outgoing;
  readonly #settings: FetchSettings;
  #controller: AbortController | undefined;
  /** A server that redirects a write may have applied it, whatever becomes of the request that follows. */
  #wasRedirected = false;
  #wasNeverSent = false;

  constructor(outgoing: Outgoing, ofCalls: CallSettings, settings: FetchSettings) {
    const { method, url } = outgoing;
    this.route = routeOf(method, url.pathname);
    this.endpoint = endpointOf(method, url.pathname);
    this.account = outgoing.account;
    this.isRepeatable = outgoing.isIdempotent && outgoing.canResend;
    this.isKnownWrite = isWrite(method);
    this.call = new Call(this, ofCalls);
    this.#outgoing = outgoing;
    this.#settings = settings;
  }

  get kind(): string {
    return `${this.#outgoing.url.origin} ${this.endpoint}`;
  }

  item(): string | undefined {
    const { method, url, body } = this.#outgoing;
    return itemOf([this.account, method, url.href, body]);
  }

  group(): string {
    return groupOfPath(this.#outgoing.method, this.#outgoing.url.pathname);
  }

  conduct(): Conduct {
    const { canResend, isIdempotent, hasIdempotencyKey, method } = this.#outgoing;
    return {
      isRepeatable: isIdempotent,
      isIdempotent,
      isWrite: isWrite(method),
      hasIdempotencyKey,
      wasHeard: true,
      wasNeverSent: this.#wasNeverSent,
      hasOtherWrite: this.#wasRedirected && isWrite(method),
      hasSpentStream: !canResend,
    };
  }

  aim(): Aim {
    return this.isKnownWrite ? 'write' : 'read';
  }

  /** Gives the response to the caller, whose signal from now on aborts the reading of its body. */
  handOver(response: Response): Response {
    const { signal } = this.#outgoing;
    if (signal?.aborted) {
      discard(response);
      throw abortReason(signal);
    }
    if (signal && response.body && this.#controller) follow(signal, this.#controller, response.body);
    return response;
  }

  async attempt(context: TaskContext): Promise<void> {
    const exchange = this.call.depart(context);
    this.#wasNeverSent = false;
    const report = await this.#send(context).then(
      (response) => this.#judge(response, context),
      (error) => this.#judgeError(error, context),
    );
    this.call.end(exchange, report);
  }

  #judgeError(error: unknown, { signal }: TaskContext): Report {
    if (signal.aborted) throw error;
    this.#wasNeverSent = failedToConnect(error, this.#outgoing.url);
    const { isBroken, isPastMending } = findBreak(error);
    // A `TypeError` that is no broken connection is how `fetch` refuses to send.
    if (isPastMending || (!isBroken && error instanceof TypeError)) return { outcome: { error }, verdict: ACCEPTED };
    // The `fetch` underneath may be the user's, which can fail in any way.
    const refusal = error instanceof RetryAfterError && { ...ownVerdict(error), isOwn: false };
    const verdict = isBroken ? UNANSWERED : { refused: false, ...refusal, retry: UNANSWERED.retry };
    return { outcome: { error }, verdict };
  }

  async #judge(response: Response, context: TaskContext): Promise<Report> {
    const { url } = this.#outgoing;
    const { status } = response;
    const headers = readRateLimit(response.headers);
    let verdict: Verdict;
    try {
      throwIfAborted(context.signal);
      verdict = judge(status, headers, needsBody(status, headers, url.pathname) ? await peek(response) : '');
      if (this.#settings.classify) verdict = await this.#askUser(response, verdict, context);
      throwIfAborted(context.signal);
    } catch (error) {
      discard(response);
      throw error;
    }
    this.response = response;
    // Another host's quotas are not this key's.
    const isOwn = !response.redirected || `${response.url}/`.startsWith(`${url.origin}/`);
    const reply = { status, readings: isOwn ? usableReadings(status, headers) : [] };
    return { outcome: { result: undefined }, verdict, reply, unread: response };
  }

  /**
   * A framework such as Next.js lets equal requests share one answer, unless they have a signal. So only a request that
   * may be aborted has one, and a retry, which must not get the answer that has failed.
   */
  #signalFor(context: TaskContext): AbortSignal | undefined {
    const hasDeadline = attemptOf(context).task.extras?.deadline !== undefined;
    if (!(this.#outgoing.hasGivenSignal || this.#settings.mayAbort() || hasDeadline || context.attempt > 1))
      return undefined;
    const controller = new AbortController();
    context.signal.addEventListener('abort', () => abortWith(controller, abortReason(context.signal)));
    this.#controller = controller;
    return controller.signal;
  }

  async #send(context: TaskContext): Promise<Response> {
    const { signal } = context;
    const { method, followsRedirects, url } = this.#outgoing;
    const send = (): Promise<Response> => this.#outgoing.send(this.#settings.fetch, this.#signalFor(context));
    // Node's `fetch` fails alike whether it could not connect at first or after a redirect, so a write is listened to.
    // So is a request inside a wrapped function, whose queue must not take it for its own.
    const recording = new Recording();
    const listens = (this.#settings.watchRequests && isWrite(method)) || Recording.isUnderWay;
    signal.addEventListener('abort', () => recording.close());
    let response: Response | undefined;
    try {
      response = await (listens ? recording.run(send) : send());
      return response;
    } finally {
      const { requests, strayRedirects } = recording.close();
      const wasHeard = requests.some(isRedirect) || strayRedirects.has(url.origin);
      // Where requests are not heard, a failure hides whether a redirect came before it.
      const mayBeHidden = followsRedirects && !(listens && Recording.isPossible);
      // React Native's responses tell only their URL.
      const isShown = response?.redirected ?? (Boolean(response?.url) && response?.url !== url.href);
      this.#wasRedirected ||= response ? isShown : wasHeard || mayBeHidden;
    }
  }

  async #askUser(response: Response, verdict: Verdict, context: TaskContext): Promise<Verdict> {
    const [copy, done] = copyOf(response);
    try {
      const answer = await this.#settings.classify?.(copy, this.#outgoing.toRequest());
      return applyClassification(answer, verdict, context);
    } finally {
      done();
    }
  }
}
