// What a call is about. Evidence from one call binds only the calls that have the same account, endpoint or item.
import { isObject } from '../checks.js';
import { digestOf } from '../digest.js';
import { identityOf } from '../identity.js';
import { CREDENTIAL_HEADERS } from './reading/vendors.js';

/** A call with more text than this is not worth telling from others. */
const LONGEST_ITEM = 100_000;
const DEEPEST_ARGUMENT = 8;

export interface Subject {
  /** A digest of its credential, or '' without one. */
  readonly account: string;
  /** Calls that are likely to work or fail together: a method with a path less its ids, or one wrapped function. */
  readonly endpoint: string;
  /** A digest of all that it asks for. It is worked out only when some call has failed. */
  readonly item: string;
}

export function accountOf(headers: Headers): string {
  const credentials = CREDENTIAL_HEADERS.map((name) => headers.get(name) ?? '');
  return credentials.some(Boolean) ? digestOf(credentials.join('\n')) : '';
}

export function endpointOf(method: string, path: string): string {
  const segments = path.split('/').map((segment) => (/\d/.test(segment) ? '*' : segment));
  return `${method} ${segments.join('/')}`;
}

/** Undefined unless the parts are plain data: primitives, bytes, URLs, dates, and arrays and plain objects of those. */
export function itemOf(parts: unknown[]): string | undefined {
  const texts: string[] = [];
  let room = LONGEST_ITEM;
  function add(value: unknown, depth: number): boolean {
    room -= typeof value === 'string' || value instanceof Uint8Array ? value.length : 10;
    if (room < 0 || depth > DEEPEST_ARGUMENT || typeof value === 'function') return false;
    if (!isObject(value)) return texts.push(identityOf(value)) > 0;
    if (value instanceof Uint8Array) return texts.push(digestOf(value)) > 0;
    if (value instanceof Date) return add(value.getTime(), depth);
    if (value instanceof URL || value[Symbol.toStringTag as never] === 'URLSearchParams')
      return add(String(value), depth);
    if (!Array.isArray(value) && Object.getPrototypeOf(value) !== Object.prototype) return false;
    const names = Number(value.length) > LONGEST_ITEM ? undefined : Object.keys(value);
    return (
      names !== undefined &&
      add(names.length, depth) &&
      names.every((name) => add(name, depth) && add(value[name], depth + 1))
    );
  }
  try {
    return add(parts, 0) ? digestOf(texts.join('\0')) : undefined;
  } catch {
    // A getter or a proxy of the user's refused the look.
    return undefined;
  }
}
