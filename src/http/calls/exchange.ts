import { type Attempt, isCurrent } from '../../attempts/attempt.js';
import type { Key, Router } from '../../limits/scope.js';
import { now } from '../../time/clock.js';
import { type Failure, UP, type Visit } from '../health/health.js';
import type { Cause, Flight } from '../learning/learner.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';

/** A response, as the learner and the key's health need it. */
export interface Reply {
  status: number;
  readings: Reading[];
  verdict: Verdict;
}

/** One attempt of a call. It tells the learner and the key's health, each once, how its request ended. */
export class Exchange {
  readonly attempt: Attempt<Key>;
  /** Undefined where nothing is learned. */
  readonly flight: Flight | undefined;
  readonly sentAt = now();
  /** What the learner has put its refusal down to. */
  cause: Cause | undefined = undefined;
  /** The key's health after it failed. Undefined if it has not. */
  level: number | undefined = undefined;
  /** Undefined where outages are not watched. */
  readonly #visit: Visit | undefined;
  #hasToldHealth = false;

  constructor(attempt: Attempt<Key>, flight: Flight | undefined, visit: Visit | undefined) {
    this.attempt = attempt;
    this.flight = flight;
    this.#visit = visit;
  }

  /** False once it has timed out or been aborted. */
  get isCurrent(): boolean {
    return isCurrent(this.attempt);
  }

  get pool(): Router | undefined {
    return (this.attempt.task.spec.terms.line as Key | undefined)?.router;
  }

  /**
   * If its path keeps failing while others are answered, its 503 says nothing of the whole server's limits. One that has
   * worked may have a limit of its own.
   */
  get endpoint(): 'sound' | 'failing' | 'never worked' {
    const { health, call } = this.#visit ?? {};
    if (!call || !health?.endpoints.isBroken(call.endpoint)) return 'sound';
    return health.endpoints.hasWorked(call.endpoint) ? 'failing' : 'never worked';
  }

  /** A rate limit that says 503 refuses all that was on its way, so only the probes that follow can show an outage. */
  get isRestOfBurst(): boolean {
    const closedAt = this.flight?.learner.pace.closedAt ?? Infinity;
    return closedAt < now() && (this.flight as Flight).sentAt < closedAt;
  }

  tellLearner({ status, readings, verdict }: Reply): void {
    const { flight } = this;
    this.cause = flight?.learner.answered(flight, status, readings, verdict, now()) ?? this.cause;
  }

  /** Without a failure, the server has shown that it is up. */
  tellHealth(failure?: Failure): void {
    if (this.#hasToldHealth) return;
    this.#hasToldHealth = true;
    if (failure) this.level = this.#visit?.health.failed(this.#visit, failure, now()) ?? UP;
    else this.#visit?.health.answered(this.#visit, now());
  }
}
