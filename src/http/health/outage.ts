import { DOWN, DOWN_FOR_LONG } from '../../limits/key-gates.js';
import { until } from '../../time/clock.js';
import { codeOf } from '../reading/connection-errors.js';
import type { Streak } from './streak.js';
import type { Failure, Visitor } from './visit.js';

/** The pauses between probes double from the first to the longest. A pool with a better key is in less of a hurry. */
export const PAUSE = { firstOfNewItem: 125, first: 500, longest: 5000, passedOver: 15_000 };

/** After so many other endpoints have failed their trials, the rest are held with them. */
const MOST_TRIALS = 3;
/** A trial that stays unanswered for so many ms no longer keeps back the next. */
export const TRIAL_PATIENCE = 1000;

/** The kinds of held call, from the best probe to the worst. Where several could go, each is a ms behind the one before. */
const RANKS = ['new item', 'failed item', 'write', 'bad item'] as const;
export type Rank = (typeof RANKS)[number];

/** One outage of a key or of an endpoint, and the pace of its probes. */
export class Outage {
  readonly since: number;
  /** False while it holds only the calls for items that have failed. */
  isWide = false;
  /** The first request that it has failed. */
  readonly firstFailed: number;
  /** Only the answer to a later request ends it, since a slow answer from before says nothing of the present. */
  readonly lastFailed: number;
  /** When a call that it holds was last asked about. */
  askedAt: number;
  /** What its latest failure said, without the error, which is one caller's and may hold a token or a body. */
  latest!: Pick<Failure, 'kind' | 'status'> & { code: string | undefined };
  /** When it is down for long, and when the wait that the server named ends. */
  heldUntil = 0;
  statedUntil = 0;
  readonly #endpoints: Set<string>;
  #heldSince: number;
  #trials = 0;
  #probedAt: number;
  #probes = 0;
  #probesOfNewItems = 0;

  constructor(streak: Streak, now: number) {
    this.since = this.#heldSince = this.#probedAt = this.askedAt = now;
    this.firstFailed = streak.first;
    this.lastFailed = streak.last;
    this.#endpoints = new Set(streak.endpoints);
  }

  level(now: number): number {
    return until(this.heldUntil, now) > 0 ? DOWN : DOWN_FOR_LONG;
  }

  /** Makes the outage hold all calls. Their wait begins now. */
  widen(now: number): void {
    if (!this.isWide) [this.isWide, this.#heldSince] = [true, now];
  }

  /** Calls are held for `wait` ms from its beginning. */
  failed({ endpoint }: Visitor, { kind, status, error, wait: stated = 0 }: Failure, wait: number, now: number): void {
    if (this.isUntried(endpoint)) {
      this.#endpoints.add(endpoint);
      if (this.isWide) this.#trials++;
    }
    this.latest = { kind, status, code: codeOf(error) };
    this.heldUntil = this.#heldSince + wait;
    this.statedUntil = now + stated;
  }

  hasFailed(endpoint: string): boolean {
    return this.#endpoints.has(endpoint);
  }

  /** Whether the endpoint has yet to fail in it, and is still given the benefit of the doubt. */
  isUntried(endpoint: string): boolean {
    return this.#trials < MOST_TRIALS && !this.#endpoints.has(endpoint);
  }

  /** When such a call may be the probe. The failures may lie with the items that have had them, so a new one waits less. */
  probeAt(rank: Rank, isPassedOver: boolean): number {
    const doubled =
      rank === 'new item' ? PAUSE.firstOfNewItem * 2 ** this.#probesOfNewItems : PAUSE.first * 2 ** this.#probes;
    const pause = Math.min(doubled, isPassedOver ? PAUSE.passedOver : PAUSE.longest);
    return Math.max(this.#probedAt + pause, this.statedUntil) + RANKS.indexOf(rank);
  }

  probed(rank: Rank, now: number): void {
    this.#probedAt = now;
    this.#probes++;
    if (rank === 'new item') this.#probesOfNewItems++;
  }
}
