import { flag, readOptions } from '../checks.js';
import { RetryAfterError } from '../errors.js';
import { namedAmounts } from '../policies/cost.js';
import type { TaskContext } from '../scheduler/task.js';
import { now } from '../time/clock.js';
import { duration } from '../time/duration.js';
import { abortBodyOn, copyOf, discard } from './bodies.js';
import { Call } from './learner.js';
import type { LimitFetchOptions } from './limit-fetch.js';
import type { Outgoing } from './outgoing.js';
import { readRateLimit } from './parse-rate-limit.js';
import { exhausted, judge, type Verdict, wasNeverSent } from './verdict.js';

export interface ExchangeSettings extends Pick<LimitFetchOptions, 'fetch' | 'classify'> {
  maxRetryAfter: number;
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
  /** The response for the caller. It is not the task's result, which listeners see. */
  response: Response | undefined = undefined;
  readonly #outgoing: Outgoing;
  readonly #settings: ExchangeSettings;
  /** What is known of the latest attempt. Until it is answered, it may have been applied. */
  #retry: Verdict['retry'] = false;
  #controller: AbortController | undefined;

  constructor(outgoing: Outgoing, settings: ExchangeSettings) {
    this.call = new Call(outgoing.method, outgoing.url);
    this.#outgoing = outgoing;
    this.#settings = settings;
  }

  mayRetry(error: unknown): boolean {
    const { canResend, isIdempotent } = this.#outgoing;
    return canResend && (this.#retry === 'if idempotent' ? isIdempotent || wasNeverSent(error) : this.#retry);
  }

  /** Gives the response to the caller, whose signal from now on aborts the reading of its body. */
  handOver(response: Response): Response {
    const { signal } = this.#outgoing;
    if (signal?.aborted) {
      discard(response);
      throw signal.reason;
    }
    if (signal) abortBodyOn(signal, this.#controller as AbortController, response);
    return response;
  }

  async attempt(context: TaskContext): Promise<void> {
    const { signal } = context;
    const flight = this.call.flights.at(-1);
    const controller = new AbortController();
    signal.addEventListener('abort', () => controller.abort(signal.reason));
    this.#controller = controller;
    this.#retry = 'if idempotent';
    const response = await this.#outgoing.send(this.#settings.fetch ?? globalThis.fetch, controller.signal);

    const { retryAfterMs, readings } = readRateLimit(response.headers);
    flight?.learner.answered(flight, readings, now());
    let verdict: Verdict;
    try {
      signal.throwIfAborted();
      verdict = await judge(response, retryAfterMs, readings);
      if (this.#settings.classify) verdict = await this.#askUser(response, verdict, context);
      signal.throwIfAborted();
    } catch (error) {
      if (!signal.aborted) this.#retry = false;
      discard(response);
      throw error;
    }

    if (verdict.refused) {
      flight?.learner.distrust();
      // An empty quota explains the refusal, and is no reason to guess at a pace.
      if (exhausted(readings).length === 0) flight?.learner.pace.refused(flight.sentAt, now());
    } else flight?.learner.pace.accepted(flight.sentAt, now());

    if (!(verdict.refused || verdict.retry) || (verdict.wait ?? 0) > this.#settings.maxRetryAfter) {
      this.response = response;
      return;
    }
    this.#retry = verdict.retry;
    const failure = new Error(`The server answered ${response.status}`);
    const error = verdict.refused ? new RetryAfterError(verdict.wait, { cause: failure }) : failure;
    responses.set(error, response);
    throw error;
  }

  async #askUser(response: Response, verdict: Verdict, context: TaskContext): Promise<Verdict> {
    const copy = copyOf(response);
    try {
      const answer = await this.#settings.classify?.(copy, this.#outgoing.toRequest());
      const {
        retryAfter,
        refused = retryAfter === undefined ? undefined : true,
        cost,
      } = readOptions(answer, classificationChecks, 'classify ');
      if (cost) context.setCost(cost);
      return refused === undefined ? verdict : { refused, wait: retryAfter ?? verdict.wait, retry: refused };
    } finally {
      discard(copy);
    }
  }
}
