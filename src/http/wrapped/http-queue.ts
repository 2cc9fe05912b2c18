import { flag } from '../../checks.js';
import type { Optional } from '../../queue/types.js';
import { readOptions } from '../../read-options.js';
import { type RetryRule, type Terms, withTerms } from '../../task/spec.js';
import { Call } from '../calls/call.js';
import { type LearningOptions, type LearningQueue, learningChecks, learningQueue } from '../calls/learning-queue.js';
import type { Trip } from '../learning/learner.js';
import { type Route, routeOf } from '../learning/routes.js';
import { copies } from '../reading/bodies.js';
import { ClientCall } from './client-call.js';

/** What the tasks of an HTTP queue take besides the usual options. */
export interface HttpTaskOptions
  extends Optional<{
    /** Repeating the call does no harm, so it is retried after a 5xx, a timeout or a broken connection. */
    idempotent: boolean;
  }> {}

/** The options of `createHttpQueue`. */
export interface HttpQueueOptions extends LearningOptions, HttpTaskOptions {}

/** A queue that understands what HTTP clients return and throw. */
export type HttpQueue = LearningQueue<HttpTaskOptions>;

/**
 * A queue for functions that call an HTTP API through any client. It waits out refusals and retries them, learns the
 * server's limits as `limitFetch` does, and repeats a call that may have been applied only if that is safe. When it gives
 * up, the caller gets the client's own last result or error.
 */
export function createHttpQueue(options?: HttpQueueOptions): HttpQueue {
  const checks = { ...learningChecks, idempotent: flag };
  const { idempotent = false, ...rest } = readOptions(options, checks, 'createHttpQueue ');
  let queueWhen: RetryRule['when'];
  // The URL is not known before a call, so each wrapped function stands for a route.
  const routes = new WeakMap<object, Route>();
  let routeCount = 0;
  const retrying = new WeakMap<object, ClientCall>();

  const { queue, settings } = learningQueue(rest, {
    checks: { idempotent: flag },
    tripOf: ({ terms }) => terms.hooks?.trip as Trip | undefined,
    configured({ retry }) {
      if (retry) queueWhen = retry.when;
    },
    prepare(fn, spec, source = routes) {
      const terms: Terms & HttpTaskOptions = spec.terms;
      const route = routes.get(source) ?? routeOf('', `/${routeCount++}`);
      routes.set(source, route);
      const trip = new Call(route, settings, terms.retry !== undefined);
      const call = new ClientCall(trip, fn, terms.idempotent ?? idempotent);
      const when = (error: unknown, attempt: number): unknown => {
        if (!call.mayRetry(error)) return false;
        retrying.set(error as object, call);
        const own = terms.retry?.when ?? queueWhen;
        return own ? own(call.ownError(error), attempt) : true;
      };
      const hooks = { ...terms.hooks, trip, lastWord: call.lastWord, copies };
      return [call.attempt, withTerms(spec, { retry: { ...terms.retry, when }, hooks })];
    },
  });
  // Only now is it certain that nobody will read the response.
  return queue.on('retry', ({ error }) => retrying.get(error as object)?.discard()) as HttpQueue;
}
