import type { BuiltInPolicy, Kind, Rule } from '../policies/built-in.js';
import { calendarWindow } from '../policies/calendar-window.js';
import { concurrency } from '../policies/concurrency.js';
import { fixedWindow } from '../policies/fixed-window.js';
import { slidingWindow } from '../policies/sliding-window.js';
import { spacing } from '../policies/spacing.js';
import { tokenBucket } from '../policies/token-bucket.js';
import { weightedWindow } from '../policies/weighted-window.js';

const factories = { concurrency, fixedWindow, slidingWindow, spacing, tokenBucket, weightedWindow };

/** A built-in policy of this kind. The rule must have no option that the kind lacks. */
export function makePolicy(kind: Kind, rule: Partial<Rule>): BuiltInPolicy {
  const { calendar, ...rest } = rule;
  const policy =
    kind === 'calendarWindow'
      ? calendarWindow({ limit: rest.limit, unit: rest.unit, ...calendar } as never)
      : factories[kind](rest as never);
  return policy as unknown as BuiltInPolicy;
}
