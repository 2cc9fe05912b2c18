export type { RedisClient } from './client.js';
export { SharedLimitsError } from './errors.js';
export { type SharedLimitsOptions, sharedLimits } from './shared-limits.js';
