export { SharedLimitsError } from '../shared/errors.js';
export type { RedisClient } from './client.js';
export { type SharedLimitsOptions, sharedLimits } from './shared-limits.js';
