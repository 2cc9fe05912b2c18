import { identityOf } from '../identity.js';
import { copyOf, isJoinable, type Spec, setOption } from '../task/spec.js';
import { readSpec, taskChecks } from './options.js';

/**
 * Checks the options of `wrap` or `map` once. The returned function gives the spec for one call, with the options that
 * are functions worked out from its arguments; it throws if they do, or give something bad.
 */
export function specFromArguments(
  given: Record<string, unknown>,
  checks: object,
): (args: unknown[], data: unknown, self?: unknown) => Spec {
  const names = (['cost', 'key', 'tenant', 'priority', 'signal', 'dedupe', 'replace'] as const).filter(
    (name) => typeof given[name] === 'function',
  );
  const derived = names.map((name) => ({ name, from: given[name] as (...args: unknown[]) => unknown }));
  const blanks = Object.fromEntries(names.map((name) => [name, undefined]));
  const fixed = readSpec({ ...given, ...blanks }, 'call', checks);
  return (args, data, self) => {
    const spec = copyOf(fixed);
    if (spec.data === undefined) spec.data = data;
    for (const { name, from } of derived) {
      const value = from(...args);
      if (value != null) setOption(spec, name, taskChecks[name](value, name));
    }
    if (isJoinable(spec)) setOption(spec, 'callee', `${identityOf(fixed)} ${identityOf(self)}`);
    return spec;
  };
}
