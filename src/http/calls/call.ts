import { type Refusal, RetryAfterError } from '../../errors.js';
import { now, until } from '../../time/clock.js';
import type { Flight, Trip } from '../learning/learner.js';
import type { Route } from '../learning/routes.js';
import type { Reading } from '../reading/reading.js';
import type { Verdict } from '../reading/verdict.js';

/** For how long a closed server is taken to be a limit that will open, and for how many refusals of one request. */
const HOPE = 120_000;
const MOST_SPARED = 30;
/** The pause after the first refusal by a server that has never accepted. Each further one is three times as long. */
const FIRST_PAUSE = 1000;

/** What the calls of one queue have in common. */
export interface CallSettings {
  maxRetryAfter: number;
  /** False once the user has given a `retry`, which is then obeyed exactly. */
  hasDefaultRetry: boolean;
  /** Whether other processes hear of holds, and of nothing else that is learned. */
  isShared: boolean;
}

function refusal(wait: number | undefined, cause: Error, holds: boolean, isSpared: boolean): Refusal {
  const hidden = { holds: { value: holds }, isSpared: { value: isSpared } };
  return Object.defineProperties(new RetryAfterError(wait, { cause }), hidden) as Refusal;
}

/** One request through all of its attempts, by whichever client: tells the learner, and decides on a retry. */
export class Call implements Trip {
  readonly route: Route;
  readonly flights: Flight[] = [];
  readonly #settings: CallSettings;
  /** What is known of the latest attempt. Until it is answered, it may have been applied. */
  retry: Verdict['retry'] = false;
  #refusals = 0;
  #counted = 0;

  constructor(route: Route, settings: CallSettings) {
    this.route = route;
    this.#settings = settings;
  }

  /** An attempt begins. */
  depart(): Flight | undefined {
    this.retry = 'if idempotent';
    return this.flights.at(-1);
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
  ): Error | undefined {
    const { maxRetryAfter, hasDefaultRetry, isShared } = this.#settings;
    const at = now();
    const isExplained = flight?.learner.answered(flight, status, readings, verdict, at) ?? false;
    this.retry = verdict.retry;
    if (!(verdict.refused || verdict.retry) || (verdict.wait ?? 0) > maxRetryAfter) return undefined;
    const cause = own instanceof Error ? own : new Error(`The server answered ${status}`);
    if (!verdict.refused) return cause;

    // An empty quota holds back its own routes alone, through the learner.
    const holds = !isExplained || (isShared && !flight?.learner.isDivided);
    if (!flight || !hasDefaultRetry) return refusal(verdict.wait, cause, holds, false);
    const { acceptedAt, closedAt = at, nextAt } = flight.learner.pace;
    const hasAccepted = acceptedAt > -Infinity;
    const isSpared = hasAccepted && ++this.#refusals <= MOST_SPARED && (at - closedAt < HOPE || at - acceptedAt < HOPE);
    if (at - closedAt > (hasAccepted ? maxRetryAfter : HOPE) && verdict.wait === undefined) {
      // The requests before it have had its retries, so a backlog ends at one request a second.
      this.retry = false;
      flight.learner.pace.nextAt = at + FIRST_PAUSE;
      return refusal(FIRST_PAUSE, cause, holds, false);
    }
    const pause = hasAccepted || isExplained ? 0 : FIRST_PAUSE * 3 ** Math.min(this.#counted++, 2);
    return refusal(verdict.wait ?? Math.max(pause, until(nextAt, at)), cause, holds, isSpared);
  }
}
