import { RetryAfterError, TimeoutError } from '../../errors.js';
import type { TaskFn } from '../../queue/core.js';
import type { TaskContext } from '../../task/task.js';
import type { Call } from '../calls/call.js';
import { failedToConnect, watchRedirects } from '../calls/never-sent.js';
import { discard, peek } from '../reading/bodies.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { ACCEPTED, judge, needsBody, usableReadings } from '../reading/verdict.js';
import { bodyText, findAnswer, findBreak, findRequest } from './clients.js';

type Outcome = { error: unknown } | { result: unknown };

/** One task of `createHttpQueue`, through all of its attempts: judges whatever the user's function returns or throws. */
export class ClientCall {
  readonly #call: Call;
  readonly #fn: TaskFn;
  readonly #isIdempotent: boolean;
  /** The error with which the latest attempt failed, and what the client gave. */
  #last: { error: unknown; outcome: Outcome; mayRetry: boolean; unread?: Response | undefined } | undefined;

  constructor(call: Call, fn: TaskFn, isIdempotent: boolean) {
    this.#call = call;
    this.#fn = fn;
    this.#isIdempotent = isIdempotent;
  }

  readonly attempt = async (context: TaskContext): Promise<unknown> => {
    const flight = this.#call.depart();
    const { signal } = context;
    const sawRedirect = watchRedirects(undefined);
    let outcome: Outcome;
    try {
      outcome = { result: await this.#fn(context) };
    } catch (error) {
      outcome = { error };
    }
    const sawWriteRedirected = sawRedirect();
    const wasThrown = 'error' in outcome;
    const value = 'error' in outcome ? outcome.error : outcome.result;
    const answer = findAnswer(value, wasThrown);
    if (!answer && !wasThrown) {
      this.#call.answered(flight, 200, [], ACCEPTED);
      return value;
    }

    const request = findRequest(value, wasThrown);
    const isSafe = this.#isIdempotent || request.isSafe;
    if (!answer) {
      const { isBroken, isOfFetch } = findBreak(value);
      const wasNeverSent = !request.wasRedirected && !sawWriteRedirected && failedToConnect(value, undefined);
      const mayRetry = isBroken && (isSafe || (wasNeverSent && (isOfFetch || request.isFromHttp)));
      if (!signal.aborted)
        this.#last = { error: value, outcome, mayRetry: mayRetry || value instanceof RetryAfterError };
      throw value;
    }

    const { status, unread, url } = answer;
    const report = readRateLimit(answer.headers);
    const isNeeded = needsBody(status, report, url);
    const body = !isNeeded ? '' : unread ? await peek(unread) : bodyText(answer.body);
    const verdict = judge(status, report, body, true);
    const error = this.#call.answered(flight, status, usableReadings(status, report), verdict, value);
    if (signal.aborted && unread) discard(unread);
    if (!error && !wasThrown) return value;
    // A `Response` hides its method, but Node's own `fetch` is heard when it redirects a write.
    const mayBeApplied =
      request.wasRedirected && (request.isFromHttp || sawWriteRedirected !== false || !(unread instanceof Response));
    const mayRetry =
      error !== undefined && verdict.retry !== false && (isSafe || (verdict.retry === true && !mayBeApplied));
    // Only a refusal needs an error of ours, for the hold.
    const thrown = error && (verdict.refused || !wasThrown) ? error : value;
    if (!signal.aborted) this.#last = { error: thrown, outcome, mayRetry, unread };
    throw thrown;
  };

  mayRetry(error: unknown): boolean {
    const last = this.#last;
    return last && last.error === error ? last.mayRetry : error instanceof TimeoutError && this.#isIdempotent;
  }

  /** What the user's `when` is to see of an attempt's error. */
  ownError(error: unknown): unknown {
    const last = this.#last;
    return last && last.error === error && 'error' in last.outcome ? last.outcome.error : error;
  }

  /** Frees the socket of a response that nobody will get. */
  discard(): void {
    if (this.#last?.unread) discard(this.#last.unread);
    this.#last = undefined;
  }

  /** The task has failed for good, so the caller gets what the client last gave. */
  readonly lastWord = (error: unknown): Outcome => {
    if (this.#last && this.#last.error === error) return this.#last.outcome;
    this.discard();
    return { error };
  };
}
