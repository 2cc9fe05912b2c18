// Holds on only some of a key's tasks, which the key's learner knows by names. To the store each is a key of its own.
import type { Key } from '../limits/scope.js';
import type { Task } from '../task/task.js';
import type { Reply, Request } from './protocol.js';
import type { RoundTrip } from './round-trip.js';

export function namedKey(key: string | undefined, name: string): string {
  return `\0${JSON.stringify([key, name])}`;
}

/** What the store calls the key's own hold, and each of its named ones. */
export function holdNamesOf(key: Key): (string | undefined)[] {
  return [key.name, ...(key.lessons?.namedHolds.names() ?? []).map((name) => namedKey(key.name, name))];
}

/**
 * The named holds that one round trip looks up. The learner hears of them before a task starts on a grant of that trip.
 */
export class NamedHolds {
  readonly #trip: RoundTrip;
  readonly #asked = new Map<object, (ms: number) => void>();

  constructor(trip: RoundTrip) {
    this.#trip = trip;
  }

  get question(): Pick<Request, 'wantsBalances'> {
    return this.#asked.size > 0 ? { wantsBalances: true } : {};
  }

  lookUpFor({ ofKey, spec }: Task<Key>): void {
    const holds = ofKey.lessons?.namedHolds;
    for (const name of holds?.unknownFor(spec) ?? [])
      this.#asked.set(this.#trip.scope(namedKey(ofKey.name, name)), (ms) => holds?.found(name, ms));
  }

  read({ holds = [] }: Reply): void {
    for (const [index, scope] of this.#trip.request.scopes.entries()) this.#asked.get(scope)?.(holds[index] ?? 0);
  }
}
