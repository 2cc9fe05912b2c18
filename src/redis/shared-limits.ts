import type { SharedLimits } from '../limits/remote.js';
import { type SharingOptions, sharedOn } from '../shared/options.js';
import { type RedisClient, redisBackend } from './client.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions extends SharingOptions {
  /** Your own ioredis, node-redis or @upstash/redis client. It is never closed or reconfigured. */
  client: RedisClient;
}

/**
 * Keeps a queue's limits in Redis or Valkey, so that they hold across processes. Give the result as the queue's
 * `shared` option. Tasks stay in the process, and so does the `concurrency` option.
 *
 * @example
 * const queue = createQueue({ limits, shared: sharedLimits({ client: new Redis(), name: 'github' }) });
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  return sharedOn(options, 'client', redisBackend);
}
