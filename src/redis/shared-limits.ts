import { invalid, isObject, numberCheck, readOptions, text } from '../checks.js';
import type { RemoteSource, SharedLimits } from '../limits/remote.js';
import { type Duration, positiveDuration } from '../time/duration.js';
import { type RedisClient, scriptRunner } from './client.js';
import { RedisRemote, type WhenDown } from './redis-remote.js';

/** The options of `sharedLimits`. */
export interface SharedLimitsOptions {
  /** Your own ioredis or node-redis client, standalone or Cluster. It is never closed or reconfigured. */
  client: RedisClient;
  /** Every queue with this name, in any process, shares its limits. */
  name: string;
  /** How long a dead process keeps its `concurrency()` slots. Default `'10s'`. */
  lease?: Duration | undefined;
  /** How long Redis may take to answer before it counts as down. Default `'1s'`; at most half of `lease`. */
  timeout?: Duration | undefined;
  /** While Redis is down, tasks `'wait'` (default), `'reject'`, or go on locally with 1/`share` of each limit. */
  whenDown?: 'wait' | 'reject' | { share: number } | undefined;
}

function whenDown(value: unknown, name: string): WhenDown {
  if (value === 'wait' || value === 'reject') return value;
  if (!isObject(value)) throw invalid(name, '"wait", "reject" or { share }', value);
  const share = numberCheck('a finite number of 1 or more', (n) => n >= 1 && n < Infinity);
  return { share: share(readOptions(value, { share }, `${name} `).share, `${name} share`) };
}

/**
 * Keeps a queue's limits in Redis or Valkey, so that they hold across processes. Give the result as the queue's
 * `shared` option. Tasks stay in the process, and so does the `concurrency` option.
 */
export function sharedLimits(options: SharedLimitsOptions): SharedLimits {
  const checks = { client: scriptRunner, name: text, lease: positiveDuration, timeout: positiveDuration, whenDown };
  const given = readOptions(options, checks, 'sharedLimits ');
  const { client: run = scriptRunner(undefined, 'sharedLimits client'), name, lease = 10_000, timeout = 1000 } = given;
  if (!name) throw invalid('sharedLimits name', 'a string that is not empty', name);
  const settings = { run, name, lease, timeout: Math.min(timeout, lease / 2), whenDown: given.whenDown ?? 'wait' };
  const source: RemoteSource = { name, connect: (host) => new RedisRemote(host, settings) };
  return source;
}
