export type { Classification } from './exchange.js';
export { createHttpQueue, type HttpQueue, type HttpQueueOptions, type HttpTaskOptions } from './http-queue.js';
export { type LimitedFetch, type LimitFetchOptions, limitFetch } from './limit-fetch.js';
export { parseRateLimit, type RateLimit } from './parse-rate-limit.js';
export type { Quota } from './reading.js';
