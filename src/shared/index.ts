export { SharedLimitsError } from './errors.js';
export type { LimitStorage, StorageWrite } from './storage/limit-storage.js';
export { type SharedLimitsOptions, sharedLimits } from './storage/shared-limits.js';
