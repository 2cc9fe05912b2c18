export type { Classification } from './fetch/exchange.js';
export { type LimitedFetch, type LimitFetchOptions, limitFetch } from './fetch/limit-fetch.js';
export { parseRateLimit, type RateLimit } from './reading/parse-rate-limit.js';
export type { Quota } from './reading/reading.js';
export { createHttpQueue, type HttpQueue, type HttpQueueOptions, type HttpTaskOptions } from './wrapped/http-queue.js';
