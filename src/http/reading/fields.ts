import { isObject } from '../../checks.js';

/** Header values by lower-case name. */
export type Fields = Map<string, string>;

/** Reads `Headers`, a map, pairs or a plain object as Node's `http` gives. */
export function readHeaders(headers: unknown): Fields {
  const fields = new Map<string, string>();
  if (!isObject(headers)) return fields;
  const entries = Symbol.iterator in headers ? (headers as Iterable<unknown>) : Object.entries(headers);
  for (const entry of entries) {
    const [name, value]: unknown[] = Array.isArray(entry) ? entry : [];
    const parts = [value].flat().filter((part) => typeof part === 'string' || typeof part === 'number');
    if (typeof name !== 'string' || parts.length === 0) continue;
    const before = fields.get(name.toLowerCase());
    fields.set(name.toLowerCase(), (before === undefined ? parts : [before, ...parts]).join(', ').trim());
  }
  return fields;
}
