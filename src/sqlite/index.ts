export { SharedLimitsError } from '../shared/errors.js';
export type { SqliteDatabase } from './database.js';
export { type SharedLimitsOptions, sharedLimits } from './shared-limits.js';
