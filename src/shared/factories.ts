import { concurrency } from '../policies/concurrency.js';
import { fixedWindow } from '../policies/fixed-window.js';
import { slidingWindow } from '../policies/sliding-window.js';
import { spacing } from '../policies/spacing.js';
import { tokenBucket } from '../policies/token-bucket.js';
import { weightedWindow } from '../policies/weighted-window.js';

/** The built-in policies by their kind. */
export const factories = { concurrency, fixedWindow, slidingWindow, spacing, tokenBucket, weightedWindow };
