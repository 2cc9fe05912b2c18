import { digestOf } from '../../digest.js';

/**
 * The requests that are taken to share one of a server's several quotas: those under one path, such as `/search`. Some
 * APIs have their key there, so whatever is not a short name goes by its digest.
 */
export function groupOfPath(method: string, path: string): string {
  const first = path.split('/').find((segment) => !/^(|api|rest|v?[\d.]+)$/.test(segment)) ?? '';
  return `${method} ${/^[a-z._-]{0,15}$/i.test(first) ? first : `#${digestOf(first)}`}`;
}

/** A wrapped function's path is not known before it runs, but its text is the same in the next process. */
export function groupOfFunction(fn: object): string {
  let hash = 0;
  for (const letter of String(fn)) hash = (Math.imul(hash, 31) + letter.charCodeAt(0)) | 0;
  return `function ${hash}`;
}
