import { remember } from '../../collections/remember.js';
import type { Work } from '../../limits/key-gates.js';
import type { Reading } from '../reading/reading.js';
import { QuotaModel, type Sent } from './quota-model.js';
import { MOST_REMEMBERED, type Route, Routes } from './routes.js';

/** How long past its reset a quota may go unreported, as on error pages, before it is dropped. */
const SILENCE = 2000;
const MOST_PER_RESPONSE = 16;

/** A quota's model, with what tells it from the server's other quotas, such as the name `search`. */
export class KnownQuota extends QuotaModel {
  readonly id: string;
  /** The route of its last reading. */
  route = '';
  /** The requests that draw on it wait out of line until this time. */
  asideUntil = -Infinity;
  /** The requests that must leave a reserve of it wait out of line until this time. */
  reservedUntil = -Infinity;

  constructor(id: string) {
    super();
    this.id = id;
  }
}

/**
 * For a server with several quotas, named or not. It works out which of them a reading is about. If `/search` reports a
 * limit of 30 and `/users` one of 5,000, those are two quotas, and an empty one holds only its own routes.
 */
export class Quotas {
  readonly routes = new Routes<KnownQuota>();
  /** The latest reset that has been heard of. */
  resetAt = -Infinity;
  readonly #byName = new Map<string, KnownQuota>();
  readonly #latest = new Set<KnownQuota>();
  /** Whether readings that do not add up mean separate quotas. On a bucket or a sliding window they do not. */
  #splitsByCount = true;
  #hasSplit = false;

  /** The quotas that were read last. */
  get latest(): KnownQuota[] {
    return [...this.#latest.values()];
  }

  /** NaN if one is short of room, and it is not known which of the calls draw on it. */
  timeFor(work: Work, now: number): number {
    const longest = Math.max(0, ...this.latest.map((quota) => quota.timeFor(work, now)));
    return longest > 0 && this.routes.isDivided ? Number.NaN : longest;
  }

  /** Takes in a response's readings, and gives the quota of each. */
  read(readings: Reading[], sent: Sent, route: Route, isRefused: boolean, now: number): KnownQuota[] {
    const assumed = this.routes.find(route).quotas;
    const quotas = readings.slice(0, MOST_PER_RESPONSE).map((reading, index) => {
      const quota = reading.scoped
        ? this.#named(reading, index, route)
        : this.#matching(assumed, reading, index, route[0], isRefused ? undefined : sent, now);
      const wasUnforeseen = isRefused && quota.waitFor(sent.cost, now) === 0;
      if (wasUnforeseen && this.#hasSplit) this.#stopSplitting();
      quota.read(reading, sent, isRefused, now);
      quota.route = route[0];
      this.#noteLatest(quota);
      this.resetAt = Math.max(this.resetAt, quota.resetAt);
      return quota;
    });
    const unread = (this.routes.seenAt(route) ?? []).filter(({ id }) => !quotas.some((quota) => quota.id === id));
    // A quota that goes unreported well after its reset no longer applies, and must not keep requests going one by one.
    const kept = unread.filter(
      (quota) => sent.sentAt < quota.resetAt + SILENCE && !(quota.reading.scoped && quotas[0]),
    );
    for (const quota of kept) quota.spend(sent.cost);
    this.routes.learn(route, [...quotas, ...kept]);
    return quotas;
  }

  #named({ name, partition }: Reading, index: number, [path]: Route): KnownQuota {
    const id = `${index} ${name} ${partition?.exec(path.split(' ')[0])?.[0] ?? ''}`;
    const quota = this.#byName.get(id) ?? new KnownQuota(id);
    remember(this.#byName, id, quota, MOST_REMEMBERED);
    this.routes.isDivided = true;
    return quota;
  }

  /** The quota that the route was taken to draw on, unless the reading cannot be of that. `accepted` is its request. */
  #matching(
    assumed: readonly KnownQuota[],
    reading: Reading,
    index: number,
    route: string,
    accepted: Sent | undefined,
    now: number,
  ): KnownQuota {
    const id = reading.name === undefined ? `${index}` : `=${reading.name}`;
    const quota = assumed.find((each) => each.id === id) ?? this.#byName.get(id);
    if (quota?.route === route) return quota;
    const differs = quota?.reading.limit !== reading.limit;
    const splits = this.#splitsByCount && accepted !== undefined && quota?.contradicts(reading, accepted, now);
    if (quota && !differs && !splits) return quota;
    this.#hasSplit ||= !differs && quota !== undefined;
    this.routes.isDivided ||= this.#byName.size > index && assumed.length > 0;
    const made = new KnownQuota(id);
    remember(this.#byName, id, made, MOST_REMEMBERED);
    return made;
  }

  #noteLatest(quota: KnownQuota): void {
    this.#latest.delete(quota);
    this.#latest.add(quota);
    if (this.#latest.size > MOST_PER_RESPONSE) this.#latest.delete(this.latest[0]);
  }

  #stopSplitting(): void {
    this.#latest.clear();
    this.#splitsByCount = this.#hasSplit = false;
    this.routes.forget();
  }
}
