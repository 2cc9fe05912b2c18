import type { Amounts, Policy, PolicyTask } from '../policies/policy.js';
import { BlindPace } from './blind-pace.js';
import type { Reading } from './parse-rate-limit.js';
import { QuotaModel } from './quota-model.js';

/** How long an idle key's lessons are kept at least. */
const MEMORY = 60_000;
/** How long past its reset a quota may go unreported, as on error pages, before it is dropped. */
const SILENCE = 2000;
/** A server chooses the names of quotas and a caller the routes, so neither may grow without end. */
const MOST_REMEMBERED = 100;

/** One attempt, from its start until it is answered or given up. */
export interface Flight {
  readonly learner: Learner;
  readonly route: string;
  readonly cost: Amounts;
  readonly sentAt: number;
}

/** What events show of a request. The path is private, since it may hold a secret. */
export class Call {
  readonly method: string;
  readonly origin: string;
  readonly #route: string;
  readonly #flights: Flight[] = [];

  constructor(method: string, url: URL) {
    this.method = method;
    this.origin = url.origin;
    this.#route = url.pathname.split('/', 2)[1] ?? '';
  }

  /** The first segment of the path, which is what tells the quotas of a host like GitHub apart. */
  get route(): string {
    return this.#route;
  }

  /** Its attempts that hold a slot, oldest first. */
  get flights(): Flight[] {
    return this.#flights;
  }
}

function remember<Value>(map: Map<string, Value>, key: string, value: Value): void {
  map.set(key, value);
  if (map.size > MOST_REMEMBERED) map.delete(map.keys().next().value as string);
}

/** The policy of one key of `limitFetch`: it follows what the server reports, and its refusals where it reports none. */
export class Learner implements Policy {
  readonly perTask = true;
  readonly local = true;
  readonly pace = new BlindPace();
  readonly #longestWait: number;
  readonly #quotas = new Map<string, QuotaModel>();
  /** For each route, the scoped quota that it was last seen to draw on. */
  readonly #scopes = new Map<string, QuotaModel>();
  readonly #flights = new Set<Flight>();
  readonly #inFlight: Record<string, number> = Object.assign(Object.create(null), { calls: 0 });
  /** The latest request, while it is unanswered. */
  #latest: Flight | undefined;
  #goesAlone: boolean;
  #lastUse = -Infinity;

  constructor(firstGoesAlone: boolean, longestWait: number) {
    this.#goesAlone = firstGoesAlone;
    this.#longestWait = longestWait;
  }

  waitFor(_amount: number, now: number, { cost, data }: PolicyTask): number {
    if (!(data instanceof Call)) return 0;
    if (this.#goesAlone && this.#flights.size > 0) return Infinity;
    const scope = this.#scopes.get(data.route);
    let longest = this.pace.waitFor(now);
    for (const quota of this.#quotas.values()) {
      if (!quota.appliesTo(scope)) continue;
      const wait = quota.waitFor(cost, this.#inFlight, now);
      // One request goes to find out: after a reset, instead of a very long wait, or if the quota may not be its own.
      const probes = wait > this.#longestWait || wait === Infinity || (wait > 0 && quota.scoped && !scope);
      const isProbing = this.#latest && (wait < Infinity || this.#latest.sentAt >= quota.resetAt);
      longest = Math.max(longest, probes ? (isProbing ? Infinity : 0) : wait);
    }
    return longest;
  }

  charge(_amount: number, at: number, task?: PolicyTask): void {
    if (!(task?.data instanceof Call)) return;
    const flight = { learner: this, route: task.data.route, cost: task.cost, sentAt: at };
    task.data.flights.push(flight);
    this.#flights.add(flight);
    this.#latest = flight;
    this.#count(flight.cost, 1);
    this.pace.sent(at);
  }

  release(_amount: number, now: number, { data }: PolicyTask): void {
    const flight = data instanceof Call ? data.flights.shift() : undefined;
    if (flight) this.#land(flight, undefined, now);
  }

  freshAt(): number {
    return Math.max(this.#lastUse + MEMORY, ...[...this.#quotas.values()].map((quota) => quota.resetAt));
  }

  answered(flight: Flight, readings: Reading[], now: number): void {
    this.#goesAlone = false;
    const known = readings.filter((reading) => reading.remaining !== undefined);
    this.#land(flight, known, now);
  }

  /** The server refused, so the quotas were not what they seemed. */
  distrust(): void {
    for (const quota of this.#quotas.values()) quota.distrust();
  }

  /** Without `readings`, there was no answer. */
  #land(flight: Flight, readings: Reading[] | undefined, now: number): void {
    if (!this.#flights.delete(flight)) return;
    if (this.#latest === flight) this.#latest = undefined;
    this.#count(flight.cost, -1);
    this.#lastUse = now;
    const unread = new Map(this.#quotas);
    for (const reading of readings ?? []) {
      const name = reading.name ?? '';
      const quota = this.#quotas.get(name) ?? new QuotaModel();
      quota.read(reading, flight.cost, flight.sentAt, now);
      remember(this.#quotas, name, quota);
      if (reading.scoped) remember(this.#scopes, flight.route, quota);
      unread.delete(name);
    }
    const scope = this.#scopes.get(flight.route);
    for (const [name, quota] of unread) {
      if (!quota.appliesTo(scope)) continue;
      // Not reported well after its reset: it no longer applies, and must not keep requests going one by one.
      if (readings && flight.sentAt >= quota.resetAt + SILENCE) this.#quotas.delete(name);
      else quota.spend(flight.cost);
    }
  }

  #count(cost: Amounts, sign: 1 | -1): void {
    for (const [unit, amount] of Object.entries(cost)) {
      this.#inFlight[unit] = this.#flights.size === 0 ? 0 : (this.#inFlight[unit] ?? 0) + sign * amount;
    }
  }
}
