import { callable, flag } from '../../checks.js';
import type { Optional } from '../../function-types.js';
import { coreOf } from '../../queue/core.js';
import { readOptions } from '../../read-options.js';
import { type Terms, withTerms } from '../../task/spec.js';
import { countsRetries } from '../calls/call.js';
import type { Classified } from '../calls/classification.js';
import {
  type LearningOptions,
  type LearningQueue,
  learningChecks,
  learningQueue,
  type RequestFilter,
} from '../calls/learning-queue.js';
import type { Heard } from '../listening/heard.js';
import { copies } from '../reading/bodies.js';
import { type CallOutcome, ClientCall, type ClientSettings, type ClientTask } from './client-call.js';
import { RouteGuess } from './route-guess.js';
import { warnings } from './warnings.js';
import { WriteGuess } from './write-guess.js';

/** What the tasks of an HTTP queue take besides the usual options. */
export interface HttpTaskOptions
  extends Optional<{
    /** Repeating the call does no harm, so it runs again after a 5xx, a timeout or a write of its own. */
    idempotent: boolean;
  }> {}

/** The options of `createHttpQueue`. */
export interface HttpQueueOptions extends LearningOptions, HttpTaskOptions {
  /** Judges each attempt, for a client or protocol whose refusals are not understood. Return nothing to judge as usual. */
  classify?: ((outcome: CallOutcome) => Classified) | undefined;
}

/** A queue that understands what HTTP clients return and throw. */
export type HttpQueue = LearningQueue<HttpTaskOptions>;

/**
 * A queue for functions that call an HTTP API through any client. It waits out refusals and retries them, learns the
 * server's limits as `limitFetch` does, and never runs a function again that may have written. When it gives up, the
 * caller gets the client's own last result or error.
 *
 * @example
 * const api = createHttpQueue({ limits: [weightedWindow({ limit: 100, interval: '1m' })] });
 * const getUser = api.wrap((id: number) => axios.get(`/users/${id}`));
 */
export function createHttpQueue(options?: HttpQueueOptions): HttpQueue {
  const checks = { ...learningChecks, idempotent: flag, classify: callable<ClientSettings['classify']> };
  const {
    idempotent = false,
    classify,
    watchRequests = true,
    ...rest
  } = readOptions(options, checks, 'createHttpQueue ');
  const guesses = new WeakMap<object, Pick<ClientTask, 'guess' | 'writes'>>();
  let [functionCount, callCount] = [0, 0];

  const { queue, settings } = learningQueue(rest, {
    checks: { idempotent: flag },
    copies,
    prepare(fn, spec, source) {
      const terms: Terms & HttpTaskOptions = spec.terms;
      const ofFunction = guesses.get(source?.fn ?? guesses) ?? {
        guess: new RouteGuess(functionCount++),
        writes: new WriteGuess(),
      };
      guesses.set(source?.fn ?? guesses, ofFunction);
      const isIdempotent = terms.idempotent ?? idempotent;
      const task = {
        fn,
        source: source ?? { fn },
        data: spec.data,
        isIdempotent,
        hasOwnRetry: countsRetries(terms.retry),
        number: ++callCount,
        ...ofFunction,
      };
      const { attempt, call } = new ClientCall(task, ofClients);
      return [attempt, withTerms(spec, { hooks: { ...terms.hooks, ...call.hooks } })];
    },
  });
  /** The user's filter is called from inside the client, so an error that it throws must not pass on. */
  function guarded(watches: RequestFilter): (heard: Heard) => boolean {
    return ({ method, origin, path }) => {
      try {
        return Boolean(watches({ method, origin, path }));
      } catch (error) {
        coreOf(queue, 'queue').fault(error);
        return true;
      }
    };
  }
  const ofClients: ClientSettings = {
    classify,
    watches: watchRequests && (typeof watchRequests === 'function' ? guarded(watchRequests) : () => true),
    ofCalls: settings,
    warn: warnings(),
    usualOrigins: new WeakMap(),
  };
  return queue as HttpQueue;
}
