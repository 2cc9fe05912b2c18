import type { Refusal } from '../../errors.js';
import { now } from '../../time/clock.js';
import type { Call } from '../calls/call.js';
import type { Flight } from '../learning/learner.js';
import type { Heard } from '../listening/heard.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { judge, usableReadings } from '../reading/verdict.js';
import type { RouteGuess } from './route-guess.js';

/** A function that has not ended this many ms after a response is taken to go on without reporting it. */
const REPORTED_WITHIN = 100;

/**
 * Learns from the responses that a function goes on after: earlier steps, a client's own retries, a refusal that was
 * caught. The latest one is held back for a moment, since the function's outcome may report it together with its body.
 */
export class Overheard {
  readonly #call: Call;
  readonly #flight: Flight | undefined;
  readonly #guess: RouteGuess;
  readonly #hold: (ms: number) => void;
  readonly #learnedAt = new WeakMap<Heard, number>();
  #latest: Heard | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(call: Call, flight: Flight | undefined, guess: RouteGuess, hold: (ms: number) => void) {
    this.#call = call;
    this.#flight = flight;
    this.#guess = guess;
    this.#hold = hold;
  }

  readonly onResponse = (heard: Heard): void => {
    this.end(undefined);
    this.#latest = heard;
    this.#timer = setTimeout(() => this.end(undefined), REPORTED_WITHIN);
  };

  /** When it learned from the response, if it has. */
  learnedAt(heard: Heard | undefined): number | undefined {
    return heard && this.#learnedAt.get(heard);
  }

  /** Learns from the response that is held back, unless it is the one that the outcome has `reported`. */
  end(reported: Heard | undefined): void {
    const heard = this.#latest;
    clearTimeout(this.#timer);
    this.#latest = undefined;
    if (!heard?.status || heard === reported) return;
    this.#learnedAt.set(heard, now());
    const report = readRateLimit(heard.headers);
    const readings = usableReadings(heard.status, report);
    const verdict = judge(heard.status, report, '', true);
    if (!verdict.refused && readings.length === 0) return;
    this.#call.reroute(this.#flight, this.#guess.confirm(heard, readings));
    if (verdict.refused)
      holdIfAsked(this.#call.answered({ flight: this.#flight }, heard.status, readings, verdict), this.#hold);
    else this.#flight?.learner.read(this.#flight, readings, now());
  }
}

function holdIfAsked(refusal: Partial<Refusal> | undefined, hold: (ms: number) => void): void {
  if (refusal?.holds && refusal.retryAfterMs) hold(refusal.retryAfterMs);
}
