export { SharedLimitsError } from '../shared/errors.js';
export type { PostgresClient } from './client.js';
export { type SharedLimitsOptions, sharedLimits } from './shared-limits.js';
