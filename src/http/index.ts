export { type Classification, type LimitedFetch, type LimitFetchOptions, limitFetch } from './limit-fetch.js';
export { parseRateLimit, type Quota, type RateLimit } from './parse-rate-limit.js';
