import { remember } from '../../collections/remember.js';

const KEPT = { kinds: 200, times: 9 };
/** Fewer calls say too little. */
const FEWEST = 3;

/** How long the latest answered calls of each kind took. */
export class RecentTimes {
  readonly #times = new Map<string, number[]>();

  add(kind: string, ms: number): void {
    remember(this.#times, kind, [...(this.#times.get(kind) ?? []).slice(1 - KEPT.times), ms], KEPT.kinds);
  }

  /** Most of them took at least this long. 0 if that is not known. */
  median(kind: string): number {
    const times = [...(this.#times.get(kind) ?? [])].sort((a, b) => a - b);
    return times.length < FEWEST ? 0 : times[(times.length - 1) >> 1];
  }
}
