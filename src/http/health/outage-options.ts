import { invalid, isObject } from '../../checks.js';
import type { Optional } from '../../function-types.js';
import { readOptions } from '../../read-options.js';
import { type Duration, durationOrForever } from '../../time/duration.js';

/** What becomes of calls while their server is down. `{ wait: 0, after: 'reject' }` is a circuit breaker. */
export interface OutageOptions
  extends Optional<{
    /** How long calls are held. Default: 2 minutes; 2 s if the server has never answered; `maxRetryAfter` for a 503. */
    wait: Duration;
    /**
     * From then on each call gets one attempt (`'try'`), or rejects unsent with `UnavailableError` (`'reject'`). By default
     * a call that can be repeated is tried, and any other is rejected.
     */
    after: 'try' | 'reject';
  }> {}

/** The `outage` option after checking. */
export interface OutageRule {
  wait?: number;
  after?: 'try' | 'reject';
}

function after(value: unknown, name: string): 'try' | 'reject' {
  if (value !== 'try' && value !== 'reject') throw invalid(name, '"try" or "reject"', value);
  return value;
}

export function outageRule(value: unknown, name: string): OutageRule | false {
  if (typeof value === 'boolean') return value && {};
  if (!isObject(value)) throw invalid(name, 'false, or { wait, after }', value);
  return readOptions(value, { wait: durationOrForever, after }, `${name} `);
}
