import { flag } from '../../checks.js';
import { type Cost, namedAmounts } from '../../policies/cost.js';
import { readOptions } from '../../read-options.js';
import { follow } from '../../signals.js';
import type { TaskContext } from '../../task/task.js';
import { type Duration, duration } from '../../time/duration.js';
import { Call, type CallSettings } from '../calls/call.js';
import { failedToConnect, watchRedirects } from '../calls/never-sent.js';
import { routeOf } from '../learning/routes.js';
import { copyOf, discard, peek } from '../reading/bodies.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { judge, needsBody, usableReadings, type Verdict } from '../reading/verdict.js';
import type { Outgoing } from './outgoing.js';

/** Your own judgement of a response. What you leave out is judged as usual. */
export interface Classification {
  /** True holds the key and retries, whatever the method; false hands the response to the caller. */
  refused?: boolean | undefined;
  /** How long to hold the key. Implies `refused`. */
  retryAfter?: Duration | undefined;
  /** What the request really cost. */
  cost?: Cost | undefined;
}

export type Classify = (
  response: Response,
  request: Request,
) => Classification | undefined | Promise<Classification | undefined>;

export interface ExchangeSettings {
  fetch: typeof fetch | undefined;
  classify: Classify | undefined;
}

/** The response behind each error that stands for one. It is not on the error, which listeners see. */
const responses = /* @__PURE__ */ new WeakMap<object, Response>();

export function responseBehind(error: unknown): Response | undefined {
  return responses.get(error as object);
}

const classificationChecks = { refused: flag, retryAfter: duration, cost: namedAmounts };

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
    this.call = new Call(routeOf(outgoing.method, outgoing.url.pathname), ofCalls);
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
      throw signal.reason;
    }
    if (signal && response.body) follow(signal, this.#controller as AbortController, response.body);
    return response;
  }

  async attempt(context: TaskContext): Promise<void> {
    const { signal } = context;
    const { url } = this.#outgoing;
    const flight = this.call.depart();
    const response = await this.#send(signal);
    const { status } = response;
    const report = readRateLimit(response.headers);
    let verdict: Verdict;
    try {
      signal.throwIfAborted();
      verdict = judge(status, report, needsBody(status, report, url.pathname) ? await peek(response) : '');
      if (this.#settings.classify) verdict = await this.#askUser(response, verdict, context);
      signal.throwIfAborted();
    } catch (error) {
      if (!signal.aborted) this.call.retry = false;
      discard(response);
      throw error;
    }

    // Another host's quotas are not this key's.
    const isOwn = !response.redirected || `${response.url}/`.startsWith(`${url.origin}/`);
    const error = this.call.answered(flight, status, isOwn ? usableReadings(status, report) : [], verdict);
    this.response = response;
    if (!error) return;
    responses.set(error, response);
    throw error;
  }

  async #send(signal: AbortSignal): Promise<Response> {
    const { isIdempotent, url } = this.#outgoing;
    const controller = new AbortController();
    signal.addEventListener('abort', () => controller.abort(signal.reason));
    this.#controller = controller;
    const sawRedirect = isIdempotent ? undefined : watchRedirects(url.origin);
    let response: Response | undefined;
    try {
      response = await this.#outgoing.send(this.#settings.fetch ?? globalThis.fetch, controller.signal);
      return response;
    } finally {
      const mayBeOurs = sawRedirect?.() ?? false;
      this.#wasRedirected ||= response ? response.redirected === true : mayBeOurs;
    }
  }

  async #askUser(response: Response, verdict: Verdict, context: TaskContext): Promise<Verdict> {
    const [copy, done] = copyOf(response);
    try {
      const answer = await this.#settings.classify?.(copy, this.#outgoing.toRequest());
      const {
        retryAfter,
        refused = retryAfter === undefined ? undefined : true,
        cost,
      } = readOptions(answer, classificationChecks, 'classify ');
      if (cost) context.setCost(cost);
      if (refused === undefined) return verdict;
      return { refused, wait: refused ? (retryAfter ?? verdict.wait) : undefined, retry: refused };
    } finally {
      done();
    }
  }
}
