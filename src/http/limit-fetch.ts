import { callable, orFunction, readOptions } from '../checks.js';
import { type Cost, namedAmounts } from '../policies/cost.js';
import { queueChecks, taskChecks } from '../queue/options.js';
import { createQueue } from '../queue/queue.js';
import type { Queue, QueueOptions } from '../queue/types.js';
import { type Duration, durationOrForever } from '../time/duration.js';
import { discard } from './bodies.js';
import { type Classify, Exchange, responseBehind } from './exchange.js';
import { Learner, type Trip } from './learner.js';
import { Outgoing } from './outgoing.js';

/** A value, or a function of a copy of the request, whose body it may read. */
type OfRequest<T> = T | ((request: Request) => T | undefined | Promise<T | undefined>) | undefined;

/** The options of `limitFetch`. Here `maxTransit` defaults to `'1s'` and `retry` to 3. */
export interface LimitFetchOptions extends QueueOptions {
  /** What sends the requests. Default: the global `fetch`. */
  fetch?: typeof fetch | undefined;
  /** Requests with one key share what is learned, and are held together. Default: the origin. */
  key?: OfRequest<string>;
  /** Default: one call. */
  cost?: OfRequest<Cost>;
  /** A longer wait is not slept through: the caller gets the refusal. Default `'1h'`. */
  maxRetryAfter?: Duration | undefined;
  /** Judges each response, given a copy whose body it may read. For limits that are reported in the body. */
  classify?: Classify | undefined;
}

/** A `fetch`, with the queue that its requests go through. */
export type LimitedFetch = typeof fetch & { readonly queue: Queue };

const trips = /* @__PURE__ */ new WeakMap<object, Trip>();

const fetchChecks = {
  fetch: callable<typeof fetch>,
  key: orFunction(taskChecks.key),
  cost: orFunction(namedAmounts),
  maxRetryAfter: durationOrForever,
  classify: callable<LimitFetchOptions['classify']>,
};

/**
 * A drop-in `fetch` that keeps to the server's limits: those that you give, and those that it learns from responses.
 * A refusal holds the request's key and is retried. When it gives up, the caller gets the last `Response`, unread.
 */
export function limitFetch(options?: LimitFetchOptions): LimitedFetch {
  const checked = readOptions(options, { ...queueChecks, ...fetchChecks }, 'limitFetch ');
  const { fetch, classify, key, cost, maxRetryAfter = 3_600_000, perKey, ...rest } = checked;
  const settings = { fetch, classify, maxRetryAfter, hasDefaultRetry: !rest.retry, isShared: Boolean(rest.shared) };
  const queue = createQueue({
    maxTransit: '1s',
    retry: 3,
    ...(rest as QueueOptions),
    perKey: (each) => {
      const given = perKey?.(each) ?? [];
      const hasRate = [...given, ...(rest.limits ?? [])].some((policy) => !policy.release);
      return [...given, new Learner(({ data }) => trips.get(data as object), !hasRate, maxRetryAfter)];
    },
  });
  const configure = queue.configure.bind(queue);
  queue.configure = (changes) => {
    configure(changes);
    settings.hasDefaultRetry &&= changes?.retry == null;
  };
  // Only now is it certain that nobody will read this response.
  queue.on('retry', ({ error }) => {
    const response = responseBehind(error);
    if (response) discard(response);
  });

  async function limitedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    const outgoing = new Outgoing(input, init);
    const exchange = new Exchange(outgoing, settings);
    // The path stays out of events, since it may hold a secret.
    const data = { method: outgoing.method, origin: outgoing.url.origin };
    trips.set(data, exchange.call);
    const derived = [key, cost].map((option) => (typeof option === 'function' ? option(outgoing.toRequest()) : option));
    // Awaited only if need be, so that requests join the queue in the order of the calls.
    const [ownKey, ownCost] = derived.some((value) => value instanceof Promise) ? await Promise.all(derived) : derived;
    try {
      await queue.push((context) => exchange.attempt(context), {
        key: (ownKey as string | undefined) ?? outgoing.url.origin,
        cost: ownCost as Cost | undefined,
        data,
        signal: outgoing.signal,
        retry: {
          when: (error, attempt) =>
            exchange.mayRetry(error) && ((rest.retry?.when?.(error, attempt) ?? true) as boolean),
        },
      });
    } catch (error) {
      exchange.response = responseBehind(error);
      if (!exchange.response) throw error;
    }
    return exchange.handOver(exchange.response as Response);
  }

  return Object.assign(limitedFetch, { queue });
}
