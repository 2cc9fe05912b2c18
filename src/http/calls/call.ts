import { type Refusal, RetryAfterError } from '../../errors.js';
import { now, until } from '../../time/clock.js';
import type { Cause, Flight, Learner, Trip } from '../learning/learner.js';
import type { Pace } from '../learning/pace.js';
import type { Route } from '../learning/routes.js';
import { Suspicion } from '../learning/suspicion.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';
import type { AutoTransit } from './auto-transit.js';

/** For how long a closed server is taken to be a limit that will open, and for how many refusals of one request. */
const HOPE = 120_000;
const MOST_SPARED = 30;
/** The pause after the first refusal by a server that has never accepted. Each further one is three times as long. */
const FIRST_PAUSE = 1000;
/** The pause after a refusal for no known cause, which doubles each time, and the longest. */
const CHANCE_PAUSE = 50;
const LONGEST_CHANCE_PAUSE = 60_000;

/** What the calls of one queue have in common. */
export interface CallSettings {
  maxRetryAfter: number;
  /** False once the user has given a `retry`, which is then obeyed exactly. */
  hasDefaultRetry: boolean;
  /** Whether other processes hear of holds, and of nothing else that is learned. */
  isShared: boolean;
  transit: AutoTransit;
  /** That of the key which was used last. */
  latestLearner: Learner | undefined;
}

/** What follows a refusal: the pause, whether the whole key keeps it, and whether the request keeps its retries. */
interface Sequel {
  wait: number | undefined;
  holds: boolean;
  isSpared?: boolean;
}

export function refusal({ wait, holds, isSpared = false }: Sequel, cause: Error): Refusal {
  const hidden = { holds: { value: holds }, isSpared: { value: isSpared } };
  return Object.defineProperties(new RetryAfterError(wait, { cause }), hidden) as Refusal;
}

/** One request through all of its attempts, by whichever client: tells the learner, and decides on a retry. */
export class Call implements Trip {
  readonly flights: Flight[] = [];
  readonly suspicion = new Suspicion();
  /** What is known of the latest attempt. Until it is answered, it may have been applied. */
  retry: Verdict['retry'] = false;
  readonly #settings: CallSettings;
  readonly #hasOwnRetry: boolean;
  readonly #planned: { readonly route: Route };
  #route: Route | undefined;
  /** What the latest attempt's refusal was put down to. The learner hears of an attempt only once. */
  #blamed: Cause | undefined;
  #sentAt = 0;
  #spared = 0;
  #pauses = 0;

  constructor(planned: { readonly route: Route }, settings: CallSettings, hasOwnRetry = false) {
    this.#planned = planned;
    this.#settings = settings;
    this.#hasOwnRetry = hasOwnRetry;
  }

  get route(): Route {
    return this.#route ?? this.#planned.route;
  }

  /** Its real route has become known. */
  reroute(flight: Flight | undefined, route: Route): void {
    this.#route = route;
    if (flight) flight.route = route;
  }

  /** An attempt begins. */
  depart(): Flight | undefined {
    const flight = this.flights.at(-1);
    this.retry = 'if idempotent';
    this.#blamed = undefined;
    this.#sentAt = now();
    this.#settings.transit.departs();
    this.#settings.latestLearner = flight?.learner;
    return flight;
  }

  /**
   * Gives the error with which the attempt is to fail, or nothing if the caller is to have the response.
   * `own` is what the client gave.
   */
  answered(
    flight: Flight | undefined,
    status: number,
    readings: Reading[],
    verdict: Verdict,
    own?: unknown,
  ): (Error & Partial<Refusal>) | undefined {
    const { maxRetryAfter, isShared, transit } = this.#settings;
    const { refused, wait } = verdict;
    const at = now();
    this.#blamed = flight?.learner.answered(flight, status, readings, verdict, at) ?? this.#blamed;
    const blamed = this.#blamed;
    transit.answered(this.#sentAt, refused);
    this.retry = verdict.retry;
    if (!(refused || verdict.retry) || blamed === 'size' || (wait ?? 0) > maxRetryAfter) return undefined;
    const cause = own instanceof Error ? own : new Error(`The server answered ${status}`);
    if (!refused) return cause;
    if (!flight) return refusal({ wait, holds: wait !== undefined }, cause);
    if (blamed === 'chance') return refusal(this.#afterChance(flight, wait, at), cause);
    // An empty quota holds back its own routes alone, through the learner. Other processes hear only of whole keys.
    const holds = blamed !== 'quota' || (isShared && flight.learner.isUndivided);
    return refusal({ holds, ...this.#afterLimit(flight, wait, blamed === 'quota', at) }, cause);
  }

  get #hasDefaultRetry(): boolean {
    return this.#settings.hasDefaultRetry && !this.#hasOwnRetry;
  }

  /** A `retry` of the user's is used up by each probe, so short pauses could lose calls to an ordinary window. */
  get #longestClosing(): number {
    return Math.max(this.#settings.maxRetryAfter, this.#hasDefaultRetry ? 0 : HOPE);
  }

  /** The request waits by itself, unless the server has named a time and the fault may not be the request's. */
  #afterChance({ learner, trial }: Flight, wait: number | undefined, at: number): Sequel {
    const { suspicion } = this;
    const holds = wait !== undefined && !suspicion.isToBlame;
    suspicion.strayed(trial, learner.pace);
    if (!this.#hasDefaultRetry) return { wait, holds };
    if (suspicion.isHopeless(learner.pace)) this.retry = false;
    const hasHope = learner.isServing(at) || at - learner.pace.acceptedAt < HOPE + learner.longestCycle;
    const isSpared = ++this.#spared <= MOST_SPARED && hasHope;
    const pause = Math.min(CHANCE_PAUSE * 2 ** this.#pauses++, LONGEST_CHANCE_PAUSE);
    // Growing pauses make its retries last while nothing passes. Otherwise they would only keep the caller waiting.
    if (wait !== undefined && (suspicion.isStruck || !isSpared)) return { wait, holds, isSpared };
    return { wait: holds ? wait : Math.max(wait ?? 0, pause), holds, isSpared };
  }

  /** The request waits for the server to open, and keeps its retries for as long as there is hope of that. */
  #afterLimit(flight: Flight, wait: number | undefined, isOfQuota: boolean, at: number): Omit<Sequel, 'holds'> {
    const { learner } = flight;
    const { pace } = learner;
    const { acceptedAt, closedAt = at, nextAt } = pace;
    const hasAccepted = acceptedAt > -Infinity;
    const costsNoRetry = this.#hasDefaultRetry && (pace.isMidRound || learner.isServing(at));
    if (costsNoRetry && !isOfQuota && at - closedAt < this.#settings.maxRetryAfter)
      return { wait: wait ?? until(nextAt, at), isSpared: true };
    if (at - closedAt > (hasAccepted ? this.#longestClosing : HOPE)) return this.#afterHope(pace, wait, at);
    if (!this.#hasDefaultRetry || flight.isHopeless) return { wait };
    const isSpared = hasAccepted && ++this.#spared <= MOST_SPARED && at - Math.max(closedAt, acceptedAt) < HOPE;
    const pause = hasAccepted || isOfQuota ? 0 : FIRST_PAUSE * 3 ** Math.min(this.#pauses++, 2);
    return { wait: wait ?? Math.max(pause, until(nextAt, at)), isSpared };
  }

  /** The server is not expected to open. The pauses between probes stop growing, or the backlog would never end. */
  #afterHope(pace: Pace, wait: number | undefined, at: number): Omit<Sequel, 'holds'> {
    pace.probeAt(at + (wait ?? FIRST_PAUSE));
    if (wait !== undefined || !this.#hasDefaultRetry) return { wait };
    // The requests before it have had its retries.
    this.retry = false;
    return { wait: FIRST_PAUSE };
  }
}
