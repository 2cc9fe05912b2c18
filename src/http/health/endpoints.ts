import { remember } from '../../collections/remember.js';
import type { Outage } from './outage.js';
import { Streak } from './streak.js';

const MOST_REMEMBERED = 64;

/** So many of an endpoint's requests must fail in a row for it to count as broken. */
const IN_A_ROW = 3;

/** An endpoint that has lately failed. */
export interface Troubled {
  readonly streak: Streak;
  outage: Outage | undefined;
  /** How many have failed in a row, bad items too, and the number of the request with which that became `IN_A_ROW`. */
  failures: number;
  failingFrom: number;
}

/** What each of a key's endpoints has lately done, which tells one broken path from a broken server. */
export class Endpoints {
  readonly #troubled = new Map<string, Troubled>();
  /** The number of each one's latest request that was answered. */
  readonly #answered = new Map<string, number>();

  /** The endpoints that have an outage of their own. */
  get down(): Troubled[] {
    return [...this.#troubled.values()].filter(({ outage }) => outage);
  }

  find(endpoint: string): Troubled | undefined {
    return this.#troubled.get(endpoint);
  }

  lastAnswered(endpoint: string): number {
    return this.#answered.get(endpoint) ?? -1;
  }

  answered(endpoint: string, number: number): void {
    remember(this.#answered, endpoint, Math.max(number, this.lastAnswered(endpoint)), MOST_REMEMBERED);
    const troubled = this.find(endpoint);
    if (troubled) [troubled.failures, troubled.failingFrom] = [0, Infinity];
  }

  /** `chance` is the whole key's, which an endpoint begins with. */
  failed(endpoint: string, number: number, chance: number): Troubled {
    const troubled = this.find(endpoint) ?? {
      streak: new Streak(chance),
      outage: undefined,
      failures: 0,
      failingFrom: Infinity,
    };
    if (++troubled.failures === IN_A_ROW) troubled.failingFrom = number;
    remember(this.#troubled, endpoint, troubled, MOST_REMEMBERED);
    return troubled;
  }
}
