import { attemptOf } from '../../attempts/context.js';
import type { Key } from '../../limits/scope.js';
import { type Refusal, RetryAfterError } from '../../task/errors.js';
import type { RetryRule, ServerFault } from '../../task/spec.js';
import type { TaskContext } from '../../task/task.js';
import { now, until } from '../../time/clock.js';
import type { Endpoint } from '../health/endpoints.js';
import type { Failure, Visit, Visitor } from '../health/health.js';
import type { Cause, Flight, Trip } from '../learning/learner.js';
import type { Pace } from '../learning/pace.js';
import type { Route } from '../learning/routes.js';
import { Suspicion } from '../learning/suspicion.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';
import type { AutoTransit } from './auto-transit.js';
import { HealthCheck } from './health-check.js';
import type { Journal } from './journal.js';

export const DEFAULT_RETRIES = 3;

/** For how long a closed server is taken to be a limit that will open, and for how many refusals of one request. */
const EXPECTED_CLOSING = 120_000;
const MOST_FREE_RETRIES = 30;
/** So many probes are refused before requests are given up at once. The more wait, the more is at stake. */
const VAIN_PROBES = { least: 45, perWaiting: 0.45 };
/** The pause after the first refusal by a server that has never accepted. Each further one is six times as long. */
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
  journal: Journal;
  /** The key that was used last. */
  latestKey: Key | undefined;
}

/** What follows a refusal: the pause, whether the whole key keeps it, and whether the request keeps its retries. */
interface Sequel {
  wait: number | undefined;
  holds: boolean;
  isFreeRetry?: boolean;
}

/** What is known of a call before it is sent. */
export interface Plan {
  readonly route: Route;
  readonly endpoint: Endpoint;
  readonly group: () => string;
}

/** One attempt, as the learner and the key's health know it. */
export interface Departure {
  readonly flight: Flight | undefined;
  readonly check?: HealthCheck;
}

/** Whether a `retry` of the user's is to be obeyed exactly. `inOrder` alone leaves the defaults as they are. */
export function countsRetries(retry: RetryRule | undefined): boolean {
  return retry !== undefined && Object.keys(retry).join() !== 'inOrder';
}

export function refusal({ wait, holds, isFreeRetry = false }: Sequel, cause: Error): Refusal {
  const hidden = { holds: { value: holds }, isFreeRetry: { value: isFreeRetry } };
  return Object.defineProperties(new RetryAfterError(wait, { cause }), hidden) as Refusal;
}

const errorFor = (status: number, own: unknown): Error =>
  own instanceof Error ? own : Object.assign(new Error(`The server answered ${status}`), { status });

/** A rate limit that says 503 refuses all that was on its way, so only the probes that follow can show an outage. */
function isRestOfBurst(flight: Flight | undefined, at: number): boolean {
  const closedAt = flight?.learner.pace.closedAt ?? at;
  return closedAt < at && (flight as Flight).sentAt < closedAt;
}

/** One request through all of its attempts, by whichever client: tells the learner, and decides on a retry. */
export class Call implements Trip, Visitor {
  readonly endpoint: Endpoint;
  readonly group: () => string;
  visit: Visit | undefined = undefined;
  isOnlyWitness = false;
  readonly flights: Flight[] = [];
  readonly suspicion = new Suspicion();
  /** What is known of the latest attempt. Until it is answered, it may have been applied. */
  retry: Verdict['retry'] = false;
  readonly #settings: CallSettings;
  readonly #hasOwnRetry: boolean;
  readonly #planned: Plan;
  #route: Route | undefined;
  /** What the latest attempt's refusal was put down to. The learner hears of an attempt only once. */
  #blamed: Cause | undefined;
  #check: HealthCheck | undefined;
  #key: Key | undefined;
  #sentAt = 0;
  #freeRetries = 0;
  #pauses = 0;

  constructor(planned: Plan, settings: CallSettings, hasOwnRetry = false) {
    this.#planned = planned;
    this.endpoint = planned.endpoint;
    this.group = planned.group;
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
  depart(context: TaskContext): Required<Departure> {
    const attempt = attemptOf(context);
    const flight = this.flights.at(-1);
    this.retry = 'if idempotent';
    this.#blamed = undefined;
    this.isOnlyWitness = attempt.task.keepsPlace && this.#hasDefaultRetry && attempt.number > DEFAULT_RETRIES;
    this.#sentAt = now();
    this.#settings.transit.departs();
    this.#settings.latestKey = this.#key = attempt.ofKey as Key;
    this.#check = new HealthCheck(attempt, this.visit);
    return { flight, check: this.#check };
  }

  /** The task's hook: an attempt has thrown or timed out. */
  readonly failed = (error: unknown): ServerFault | undefined => this.#check?.sequel(error, this.#hasDefaultRetry);

  /**
   * Gives the error with which the attempt is to fail, or nothing if the caller is to have the response.
   * `own` is what the client gave.
   */
  answered(
    { flight, check }: Departure,
    status: number,
    readings: Reading[],
    given: Verdict,
    own?: unknown,
  ): (Error & Partial<Refusal>) | undefined {
    const { maxRetryAfter, isShared, transit } = this.#settings;
    const endpoint = (given.failure && check?.endpoint) || 'sound';
    const verdict = endpoint === 'never worked' ? { ...given, refused: given.wait !== undefined } : given;
    const { refused, wait } = verdict;
    const at = now();
    if (flight && endpoint !== 'sound') flight.isSuspect = true;
    this.#blamed = flight?.learner.answered(flight, status, readings, verdict, at) ?? this.#blamed;
    const blamed = this.#blamed;
    transit.answered(this.#sentAt, refused);
    if (refused || status === 429) this.noteRefusal(status, wait);
    flight?.learner.announce(flight);
    this.retry = verdict.retry;
    const kind = this.#failureIn(status, verdict, check?.isInPool);
    if (!kind) check?.answered();
    else if (kind !== 'unavailable' || !isRestOfBurst(flight, at))
      check?.failed({ kind, error: errorFor(status, own), status, wait: wait ?? verdict.failure?.wait });
    if (!(refused || verdict.retry) || blamed === 'size' || (wait ?? 0) > maxRetryAfter) return undefined;
    const cause = errorFor(status, own);
    if (!refused) return cause;
    if (!flight || check?.isDown) return refusal({ wait, holds: wait !== undefined }, cause);
    if (blamed === 'chance') return refusal(this.#afterChance(flight, wait, at), cause);
    // An empty quota holds back its own routes alone, through the learner. Other processes hear only of whole keys.
    const { isUndivided, pace } = flight.learner;
    const isOwnWait = blamed === 'cap' && wait !== undefined && !pace.holdsKey(wait);
    const holds = blamed === 'quota' ? isShared && isUndivided : !isOwnWait;
    return refusal({ holds, ...this.#afterLimit(flight, wait, blamed === 'quota', at) }, cause);
  }

  noteRefusal(status: number | undefined, wait: number | undefined): void {
    this.#settings.journal.refused(this.#key?.name, status, wait);
  }

  /** What the answer is to its key's health, unless it shows that the server is up. */
  #failureIn(status: number, { wait = 0, failure, lasting }: Verdict, isInPool = false): Failure['kind'] | undefined {
    if (wait > this.#settings.maxRetryAfter) return 'ban';
    if (lasting === 'of account' && isInPool) return 'account';
    // A 503 that a quota or a cap explains shows a server at work.
    if (!failure || this.#blamed === 'quota' || this.#blamed === 'cap') return undefined;
    return status === 503 ? 'unavailable' : 'broken';
  }

  get #hasDefaultRetry(): boolean {
    return this.#settings.hasDefaultRetry && !this.#hasOwnRetry;
  }

  /** A `retry` of the user's is used up by each probe, so short pauses could lose calls to an ordinary window. */
  get #longestClosing(): number {
    return Math.max(this.#settings.maxRetryAfter, this.#hasDefaultRetry ? 0 : EXPECTED_CLOSING);
  }

  /** The request waits by itself, unless the server has named a time and the fault may not be the request's. */
  #afterChance({ learner, trial }: Flight, wait: number | undefined, at: number): Sequel {
    const { suspicion } = this;
    const holds = learner.pace.holdsKey(wait) && !suspicion.isToBlame;
    suspicion.refused(learner.pace.refusedShare, trial.load);
    if (!this.#hasDefaultRetry) return { wait, holds };
    if (suspicion.isToBeGivenUp(learner.pace.refusedShare)) this.retry = false;
    const mayOpen = learner.isServing(at) || at - learner.pace.acceptedAt < EXPECTED_CLOSING + learner.longestCycle;
    const isFreeRetry = ++this.#freeRetries <= MOST_FREE_RETRIES && mayOpen;
    const pause = Math.min(CHANCE_PAUSE * 2 ** this.#pauses++, LONGEST_CHANCE_PAUSE);
    // Growing pauses make its retries last while nothing passes. Otherwise they would only keep the caller waiting.
    if (wait !== undefined && (suspicion.wasSingledOut || !isFreeRetry)) return { wait, holds, isFreeRetry };
    return { wait: holds ? wait : Math.max(wait ?? 0, pause), holds, isFreeRetry };
  }

  /** The request waits for the server to open, and keeps its retries for as long as that is to be expected. */
  #afterLimit(
    flight: Flight,
    wait: number | undefined,
    isOfQuota: boolean,
    at: number,
  ): Partial<Sequel> & Pick<Sequel, 'wait'> {
    const { learner } = flight;
    const { pace } = learner;
    const { acceptedAt, closedAt = at, nextAt } = pace;
    const hasAccepted = acceptedAt > -Infinity;
    const costsNoRetry = this.#hasDefaultRetry && (pace.isMidRound || learner.isServing(at));
    if (costsNoRetry && !isOfQuota && at - closedAt < this.#settings.maxRetryAfter)
      return { wait: wait ?? until(nextAt, at), isFreeRetry: true };
    if (at - closedAt > (hasAccepted ? this.#longestClosing : EXPECTED_CLOSING))
      return this.#afterLongClosing(pace, wait, at);
    if (!this.#hasDefaultRetry || flight.staysClosed) return { wait };
    const isFreeRetry =
      hasAccepted && ++this.#freeRetries <= MOST_FREE_RETRIES && at - Math.max(closedAt, acceptedAt) < EXPECTED_CLOSING;
    if (hasAccepted || isOfQuota || wait !== undefined) return { wait: wait ?? until(nextAt, at), isFreeRetry };
    const pause = FIRST_PAUSE * 6 ** Math.min(this.#pauses++, 2);
    return { wait: Math.max(pause, until(nextAt, at)), ...(pause > FIRST_PAUSE && { holds: false }) };
  }

  /**
   * The server is not expected to open. The pauses between probes stop growing, or the backlog would never end. That
   * also gets a turn at a cap that other clients keep full.
   */
  #afterLongClosing(pace: Pace, wait: number | undefined, at: number): Omit<Sequel, 'holds'> {
    pace.probeAt(at + (wait ?? FIRST_PAUSE));
    const enough = Math.max(VAIN_PROBES.least, VAIN_PROBES.perWaiting * (this.#key?.stats.size ?? 0));
    // With no sign at all that it ever opens, the requests before this one have had its retries.
    const isFutile = wait === undefined && pace.acceptedAt === -Infinity && pace.refusedProbes > enough;
    if (isFutile && this.#hasDefaultRetry) this.retry = false;
    return { wait: wait ?? FIRST_PAUSE };
  }
}
