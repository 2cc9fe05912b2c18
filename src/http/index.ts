export { UnavailableError } from '../task/errors.js';
export type { Classification } from './calls/classification.js';
export { type LimitedFetch, type LimitFetchOptions, limitFetch } from './fetch/limit-fetch.js';
export type { OutageOptions } from './health/outage-options.js';
export { parseRateLimit, type RateLimit } from './reading/parse-rate-limit.js';
export type { Quota } from './reading/reading.js';
export type { CallOutcome } from './wrapped/client-call.js';
export { createHttpQueue, type HttpQueue, type HttpQueueOptions, type HttpTaskOptions } from './wrapped/http-queue.js';
