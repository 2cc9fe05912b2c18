import { remember } from '../../collections/remember.js';
import { digestOf } from '../../digest.js';

/** A key's mark is one of so many bits. Among 100,000 keys, one in 40 that has never answered passes for one that has. */
const MARKS = 2 ** 22;
const MOST_WARM = 10_000;

type Name = string | undefined;

/** The little that a queue knows of its servers after their keys have been forgotten. It stays small for any number. */
export class KeyMemory {
  /** The marks of the keys that have sent a response, 32 to an entry. */
  readonly #marks = new Map<number, number>();
  readonly #knownPools = new WeakSet<object>();
  /** For keys that have never refused, how many calls they have accepted. */
  readonly #accepted = new Map<Name, number>();

  /** Tells and notes whether a key, or another of its pool, has ever sent a response. */
  responsesOf(key: Name): { isKnown(pool: object | undefined): boolean; setKnown(pool: object | undefined): void } {
    const mark = Number.parseInt(digestOf(`${key}`), 36) % MARKS;
    const [entry, bit] = [mark >> 5, 1 << (mark & 31)];
    const marks = this.#marks;
    return {
      isKnown: (pool) => ((marks.get(entry) ?? 0) & bit) !== 0 || (pool !== undefined && this.#knownPools.has(pool)),
      setKnown: (pool) => {
        marks.set(entry, (marks.get(entry) ?? 0) | bit);
        if (pool) this.#knownPools.add(pool);
      },
    };
  }

  /** 0 for a key that is to be started gently. */
  accepted(key: Name): number {
    return this.#accepted.get(key) ?? 0;
  }

  setAccepted(key: Name, count: number): void {
    if (this.#accepted.has(key)) this.#accepted.set(key, count);
    else remember(this.#accepted, key, count, MOST_WARM);
  }
}
