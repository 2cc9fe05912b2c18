import { type Parameters, parseDictionary, parseList, Token } from 'structured-headers';
import type { Reading } from './reading.js';

function amount(value: unknown, scale = 1): number | undefined {
  // Math.abs, because the grammar allows -0.
  return typeof value === 'number' && value >= 0 ? Math.abs(value) * scale : undefined;
}

/** A field that is malformed in any part is ignored as a whole. */
function parsed<T>(parse: (field: string) => T, field: string | undefined): T | undefined {
  try {
    return field ? parse(field) : undefined;
  } catch {
    return undefined;
  }
}

function itemsByName(field: string | undefined): Map<string, Parameters> {
  const items = new Map<string, Parameters>();
  for (const [name, parameters] of parsed(parseList, field) ?? []) {
    if (typeof name === 'string' || name instanceof Token) items.set(String(name), parameters);
  }
  return items;
}

/**
 * `RateLimit` and `RateLimit-Policy`: a dictionary in draft 7, and lists that are joined by name from draft 8 on.
 * After draft 10, `a` and `w` stand for `r` and `t`.
 */
export function ietfReadings(state: string | undefined, policy: string | undefined): Reading[] {
  const dictionary = parsed(parseDictionary, state);
  if (dictionary?.has('remaining') || dictionary?.has('limit')) {
    const [limit, remaining, reset] = ['limit', 'remaining', 'reset'].map((name) => dictionary.get(name)?.[0]);
    return [{ limit: amount(limit), remaining: amount(remaining), resetMs: amount(reset, 1000) }];
  }
  const [states, policies] = [itemsByName(state), itemsByName(policy)];
  return [...new Set([...states.keys(), ...policies.keys()])].map((name) => {
    const unit = policies.get(name)?.get('qu');
    const left = states.get(name);
    return {
      name,
      limit: amount(policies.get(name)?.get('q')),
      remaining: amount(left?.get('r') ?? left?.get('a')),
      resetMs: amount(left?.get('t') ?? left?.get('w'), 1000),
      unit: typeof unit === 'string' && !/^(concurrent-)?requests?$/.test(unit) ? unit : undefined,
    };
  });
}
