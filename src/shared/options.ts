import { invalid, isObject, nameOrNumber, numberCheck } from '../checks.js';
import type { RemoteSource } from '../limits/remote.js';
import { type Checks, readOptions } from '../read-options.js';
import { type Duration, positiveDuration } from '../time/duration.js';
import type { Backend } from './protocol.js';
import { type RemoteSettings, SharedRemote } from './shared-remote.js';

/** The options that all databases have in common. */
export interface SharingOptions {
  /** Every queue with this name, in any process, shares its limits. */
  name: string;
  /** How long a dead process keeps its `concurrency()` slots. Default `'10s'`. */
  lease?: Duration | undefined;
  /** How long the database may take to answer before it counts as down. Default `'1s'`. One that answers late gets longer. */
  timeout?: Duration | undefined;
  /** While the database is down, tasks `'wait'` (default), `'reject'`, or go on locally with 1/`share` of each limit. */
  whenDown?: RemoteSettings['whenDown'] | undefined;
}

function whenDown(value: unknown, name: string): RemoteSettings['whenDown'] {
  if (value === 'wait' || value === 'reject') return value;
  if (!isObject(value)) throw invalid(name, '"wait", "reject" or { share }', value);
  const share = numberCheck('a finite number of 1 or more', (n) => n >= 1 && n < Infinity);
  return { share: share(readOptions(value, { share }, `${name} `).share, `${name} share`) };
}

/**
 * Checks the options of a `sharedLimits`, of which the one called `handle` is what `open` makes a back end of. `ownChecks`
 * are for those that only this database has.
 */
export function sharedOn<Own>(
  options: unknown,
  handle: string,
  open: (value: unknown, name: string, own: Partial<Own>) => Backend,
  ownChecks?: Checks<Own>,
): RemoteSource {
  const checks = {
    ...ownChecks,
    [handle]: (value: unknown) => value,
    name: nameOrNumber,
    lease: positiveDuration,
    timeout: positiveDuration,
    whenDown,
  };
  const given = readOptions(options, checks as Checks<Omit<RemoteSettings, 'backend'>>, 'sharedLimits ');
  const { name, lease = 10_000 } = given;
  const timeout = Math.min(given.timeout ?? 1000, lease / 2);
  const backend = open((given as Record<string, unknown>)[handle], `sharedLimits ${handle}`, given as Partial<Own>);
  if (!name) throw invalid('sharedLimits name', 'a string that is not empty', name);
  const settings = { backend, name, lease, timeout, whenDown: given.whenDown ?? 'wait' };
  return { name, connect: (host) => new SharedRemote(host, settings) };
}
