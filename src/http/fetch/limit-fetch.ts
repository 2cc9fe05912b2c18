import { callable, invalid, isThenable, orFunction } from '../../checks.js';
import { type Cost, namedAmounts } from '../../policies/cost.js';
import { coreOf } from '../../queue/core.js';
import { taskChecks } from '../../queue/options.js';
import type { Queue, TaskOptions } from '../../queue/types.js';
import { readOptions } from '../../read-options.js';
import { HOOKS, type Hooks } from '../../task/spec.js';
import { type LearningOptions, type LearningQueue, learningChecks, learningQueue } from '../calls/learning-queue.js';
import { discard } from '../reading/bodies.js';
import { type Classify, FetchCall, type FetchSettings } from './fetch-call.js';
import { GlobalFetch } from './global-fetch.js';
import { withBodyEnd } from './held-body.js';
import { Outgoing } from './outgoing.js';

/** A value, or a function of a copy of the request, whose body it may read. */
type OfRequest<T> = T | ((request: Request) => T | undefined | Promise<T | undefined>) | undefined;

/** The options of `limitFetch`. */
export interface LimitFetchOptions extends LearningOptions {
  /** What sends the requests. Default: the global `fetch`. */
  fetch?: typeof fetch | undefined;
  /** Requests with one key share what is learned, and are held together. Default: the origin. */
  key?: OfRequest<string>;
  /** Whose request it is. Tenants take turns, and each has its `perTenant` plan. */
  tenant?: OfRequest<string | number>;
  /** Default: one call. */
  cost?: OfRequest<Cost>;
  /** Higher goes first. Default: by the call's standard `priority`, where `'high'` is 1 and `'low'` is -1. */
  priority?: OfRequest<number>;
  /** `'body'` keeps a request's slot until its body has been read or cancelled. Default `'headers'`. */
  holdUntil?: 'headers' | 'body' | undefined;
  /** Judges each response, given a copy whose body it may read. For limits that are reported in the body. */
  classify?: Classify | undefined;
}

/** A `fetch`, with the queue that its requests go through. */
export type LimitedFetch = typeof fetch & { readonly queue: LearningQueue };

const fetchChecks = {
  fetch: callable<typeof fetch>,
  key: orFunction(taskChecks.key),
  tenant: orFunction(taskChecks.tenant),
  cost: orFunction(namedAmounts),
  priority: orFunction(taskChecks.priority),
  holdUntil(value: unknown, name: string): 'headers' | 'body' {
    if (value !== 'headers' && value !== 'body') throw invalid(name, '"headers" or "body"', value);
    return value;
  },
  classify: callable<LimitFetchOptions['classify']>,
};

/** Runs the call as a stream of one item, which is left when the body ends. */
async function sendAndHold(queue: Queue, fetchCall: FetchCall, options: TaskOptions): Promise<Response> {
  const slot = queue.stream(async function* (context) {
    yield await fetchCall.attempt(context);
  }, options);
  const { done } = await slot.next();
  const response = fetchCall.response as Response;
  // A call that was given up holds no slot.
  return done ? fetchCall.handOver(response) : withBodyEnd(response, () => void slot.return?.());
}

/**
 * A drop-in `fetch` that keeps to the server's limits: those that you give, and those that it learns from responses.
 * A refusal holds the request's key and is retried. When it gives up, the caller gets the last `Response`, unread.
 *
 * @example
 * const openai = new OpenAI({ fetch: limitFetch({ concurrency: 10 }), maxRetries: 0 });
 */
export function limitFetch(options?: LimitFetchOptions): LimitedFetch {
  const checked = readOptions(options, { ...learningChecks, ...fetchChecks }, 'limitFetch ');
  const { fetch, classify, key, tenant, cost, priority, holdUntil, watchRequests = true, ...rest } = checked;
  const { queue, settings } = learningQueue(rest);

  const ofHost = fetch ? undefined : new GlobalFetch(limitedFetch);
  const ofQueue = coreOf(queue, 'queue').settings;
  const ofFetches: FetchSettings = {
    fetch: fetch ?? (ofHost as GlobalFetch).send,
    mayAbort: () => ofQueue.signal !== undefined || ofQueue.timeout < Infinity,
    classify,
    watchRequests: watchRequests !== false,
  };

  async function limitedFetch(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    if (ofHost?.hasSent(init)) return ofHost.sendPast(input, init);
    const outgoing = new Outgoing(input, init);
    const fetchCall = new FetchCall(outgoing, settings, ofFetches);
    // The path stays out of events, since it may hold a secret.
    const data = { method: outgoing.method, origin: outgoing.url.origin };
    const derived = [key, tenant, cost, priority].map((option) =>
      typeof option === 'function' ? option(outgoing.toRequest()) : option,
    );
    // Awaited only if need be, so that requests join the queue in the order of the calls.
    const [ownKey, ownTenant, ownCost, ownPriority] = derived.some(isThenable) ? await Promise.all(derived) : derived;
    const taskOptions: TaskOptions & { [HOOKS]: Hooks } = {
      [HOOKS]: fetchCall.call.hooks,
      key: (ownKey as string | undefined) ?? outgoing.url.origin,
      tenant: ownTenant as string | undefined,
      cost: ownCost as Cost | undefined,
      priority: (ownPriority as number | undefined) ?? outgoing.priority,
      data,
      signal: outgoing.signal,
    };
    try {
      if (holdUntil === 'body') return await sendAndHold(queue, fetchCall, taskOptions);
      await queue.push((context) => fetchCall.attempt(context), taskOptions);
    } catch (error) {
      if (fetchCall.response) discard(fetchCall.response);
      throw error;
    }
    return fetchCall.handOver(fetchCall.response as Response);
  }

  return Object.assign(limitedFetch, { queue: queue as LearningQueue });
}
