import { invalid, withMethods } from '../checks.js';
import type { Policy } from './policy.js';

/** Policies. `null`, `undefined` and `false` are skipped, as in `[isLive && policy]`. */
export type PolicyList = readonly (Policy | null | undefined | false)[];

const policy = /* @__PURE__ */ withMethods<Policy>(
  'a policy, such as slidingWindow({ limit, interval })',
  'waitFor',
  'charge',
);

export function policies(value: unknown, name: string): Policy[] {
  if (!Array.isArray(value)) throw invalid(name, 'an array of policies', value);
  return value.flatMap((each, index) => (each == null || each === false ? [] : [policy(each, `${name}[${index}]`)]));
}
