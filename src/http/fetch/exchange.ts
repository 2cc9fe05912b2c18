import { attemptOf } from '../../attempts/context.js';
import { abortReason, abortWith, throwIfAborted } from '../../platform.js';
import { follow } from '../../signals.js';
import type { TaskContext } from '../../task/task.js';
import { Call, type CallSettings } from '../calls/call.js';
import { applyClassification, type Classified } from '../calls/classification.js';
import { failedToConnect, findBreak } from '../calls/connection-errors.js';
import { endpointOf } from '../health/endpoints.js';
import { routeOf } from '../learning/routes.js';
import { groupOfPath } from '../learning/stored-quotas.js';
import { isRedirect } from '../listening/heard.js';
import { Recording } from '../listening/recording.js';
import { copyOf, discard, peek } from '../reading/bodies.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { judge, needsBody, usableReadings, type Verdict } from '../reading/verdict.js';
import type { Outgoing } from './outgoing.js';

export type Classify = (response: Response, request: Request) => Classified;

export interface ExchangeSettings {
  fetch: typeof fetch;
  /** Whether the queue has a signal or a timeout, which may end any request. */
  mayAbort(): boolean;
  classify: Classify | undefined;
  watchRequests: boolean;
}

/** The response behind each error that stands for one. It is not on the error, which listeners see. */
const responses = /* @__PURE__ */ new WeakMap<object, Response>();

export function responseBehind(error: unknown): Response | undefined {
  return responses.get(error as object);
}

/** One call of the limited `fetch`, through all of its attempts. */
export class Exchange {
  readonly call: Call;
  /** The latest response. It is not the task's result, which listeners see. */
  response: Response | undefined = undefined;
  readonly #outgoing: Outgoing;
  readonly #settings: ExchangeSettings;
  #controller: AbortController | undefined;
  /** A server that redirects a write may have applied it, whatever becomes of the request that follows. */
  #wasRedirected = false;

  constructor(outgoing: Outgoing, ofCalls: CallSettings, settings: ExchangeSettings) {
    const { method, url } = outgoing;
    const [route, endpoint] = [routeOf(method, url.pathname), endpointOf(method, url.pathname)];
    this.call = new Call({ route, endpoint, group: () => groupOfPath(method, url.pathname) }, ofCalls);
    this.#outgoing = outgoing;
    this.#settings = settings;
  }

  mayRetry(error: unknown): boolean {
    const { canResend, isIdempotent, url } = this.#outgoing;
    const { retry } = this.call;
    if (!canResend || !retry) return false;
    return isIdempotent || (!this.#wasRedirected && (retry === true || failedToConnect(error, url)));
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
    const { signal } = context;
    const { url } = this.#outgoing;
    const departure = this.call.depart(context);
    const response = await this.#send(context).catch((error) => {
      if (!signal.aborted && findBreak(error).isBroken) departure.check.failed({ kind: 'broken', error });
      throw error;
    });
    const { status } = response;
    const report = readRateLimit(response.headers);
    let verdict: Verdict;
    try {
      throwIfAborted(signal);
      verdict = judge(status, report, needsBody(status, report, url.pathname) ? await peek(response) : '');
      if (this.#settings.classify) verdict = await this.#askUser(response, verdict, context);
      throwIfAborted(signal);
    } catch (error) {
      if (!signal.aborted) this.call.retry = false;
      discard(response);
      throw error;
    }

    // Another host's quotas are not this key's.
    const isOwn = !response.redirected || `${response.url}/`.startsWith(`${url.origin}/`);
    const error = this.call.answered(departure, status, isOwn ? usableReadings(status, report) : [], verdict);
    this.response = response;
    if (!error) return;
    responses.set(error, response);
    throw error;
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
    const { isIdempotent, url } = this.#outgoing;
    const send = (): Promise<Response> => this.#outgoing.send(this.#settings.fetch, this.#signalFor(context));
    // Node's `fetch` fails alike whether it could not connect at first or after a redirect, so a write is listened to.
    // So is a request inside a wrapped function, whose queue must not take it for its own.
    const recording = new Recording();
    const listens = (this.#settings.watchRequests && !isIdempotent) || Recording.isUnderWay;
    signal.addEventListener('abort', () => recording.close());
    let response: Response | undefined;
    try {
      response = await (listens ? recording.run(send) : send());
      return response;
    } finally {
      const { requests, strayRedirects } = recording.close();
      const wasHeard = requests.some(isRedirect) || strayRedirects.has(url.origin);
      this.#wasRedirected ||= response ? response.redirected === true : wasHeard;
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
