import { remember } from '../../collections/remember.js';

const MOST_REMEMBERED = 16;

/** So many of an endpoint's requests must fail in a row for it to count as broken. */
const IN_A_ROW = 3;

/** Calls that are likely to work or fail together: a method with a path less its ids, or one wrapped function. */
export type Endpoint = string | object;

export function endpointOf(method: string, path: string): Endpoint {
  const segments = path.split('/').map((segment) => (/\d/.test(segment) ? '*' : segment));
  return `${method} ${segments.join('/')}`;
}

interface History {
  hasWorked: boolean;
  /** How many have failed in a row, and the number of the request with which that became `IN_A_ROW`. */
  failures: number;
  failingFrom: number;
}

/** How the latest requests to each of a key's endpoints ended, which tells one broken path from a broken server. */
export class Endpoints {
  /** The highest number of a request that was answered. */
  lastAnswered = -1;
  readonly #histories = new Map<Endpoint, History>();

  answered(endpoint: Endpoint, number: number): void {
    this.lastAnswered = Math.max(this.lastAnswered, number);
    remember(this.#histories, endpoint, { hasWorked: true, failures: 0, failingFrom: Infinity }, MOST_REMEMBERED);
  }

  failed(endpoint: Endpoint, number: number): void {
    const history = this.#histories.get(endpoint) ?? { hasWorked: false, failures: 0, failingFrom: Infinity };
    if (++history.failures === IN_A_ROW) history.failingFrom = number;
    remember(this.#histories, endpoint, history, MOST_REMEMBERED);
  }

  /** What became of its latest request, if that is remembered. */
  latest(endpoint: Endpoint): 'answered' | 'failed' | undefined {
    const history = this.#histories.get(endpoint);
    return history && (history.failures === 0 ? 'answered' : 'failed');
  }

  /** Whether it keeps failing while others are answered. */
  isBroken(endpoint: Endpoint): boolean {
    return this.lastAnswered > (this.#histories.get(endpoint)?.failingFrom ?? Infinity);
  }

  hasWorked(endpoint: Endpoint): boolean {
    return this.#histories.get(endpoint)?.hasWorked ?? false;
  }
}
