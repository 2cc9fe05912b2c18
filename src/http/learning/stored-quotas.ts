import { remember } from '../../collections/remember.js';
import { until } from '../../time/clock.js';
import { digestOf } from '../digest.js';

const MOST_REMEMBERED = 100;

/** The name of a quota that, for all that is known, counts every request of its key. */
const WHOLE_KEY = '';

/**
 * Lets a quota that a server has reported empty outlive the process, as a hold in the shared store under a name. A
 * process looks each name up once, together with its first ask. From then on it has readings of its own to go by.
 */
export class StoredQuotas {
  readonly #store: (name: string, ms: number) => void;
  /** For each name that is known, until when another process has found it empty. */
  readonly #emptyUntil = new Map<string, number>();

  constructor(store: (name: string, ms: number) => void) {
    this.#store = store;
  }

  /** All that a reset must lift. */
  get names(): string[] {
    return [...new Set([WHOLE_KEY, ...this.#emptyUntil.keys()])];
  }

  get emptyUntil(): number {
    return Math.max(0, ...this.#emptyUntil.values());
  }

  /** The names to look up before a request of this group is sent. */
  unknown(group: string): string[] {
    return [WHOLE_KEY, group].filter((name) => !this.#emptyUntil.has(name));
  }

  found(name: string, ms: number, now: number): void {
    remember(this.#emptyUntil, name, now + ms, MOST_REMEMBERED);
  }

  waitFor(group: () => string, now: number): number {
    if (this.#emptyUntil.size === 0) return 0;
    return until(Math.max(this.#emptyUntil.get(WHOLE_KEY) ?? 0, this.#emptyUntil.get(group()) ?? 0), now);
  }

  /** Without a group, the whole key's quota is empty. */
  save(group: string | undefined, ms: number): void {
    this.#store(group ?? WHOLE_KEY, ms);
  }

  clear(): void {
    for (const name of this.#emptyUntil.keys()) this.#emptyUntil.set(name, 0);
  }
}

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
