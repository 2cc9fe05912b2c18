import { now } from '../../time/clock.js';
import type { Call } from '../calls/call.js';
import type { Exchange } from '../calls/exchange.js';
import { type Heard, verdictOn } from '../listening/heard.js';
import { readRateLimit } from '../reading/parse-rate-limit.js';
import { usableReadings } from '../reading/verdict.js';
import { isSideRequest, type UsualOrigin } from './api-origin.js';
import type { RouteGuess } from './route-guess.js';

/** A function that has not ended this many ms after a response is taken to go on without reporting it. */
const REPORTED_WITHIN = 100;

/** A refusal by an origin that may not be the API holds the key for so many ms at a time, while the function runs. */
const DOUBTFUL_HOLD = 1000;

/** What an attempt's listener works with. */
export interface Listening {
  readonly call: Call;
  readonly exchange: Exchange;
  readonly guess: RouteGuess;
  readonly usual: UsualOrigin;
  /** So many requests have gone to what seems to be the API. */
  counted(requests: number): void;
}

/**
 * Learns from the API's responses that a function goes on after: earlier steps, a client's own retries, a refusal that
 * was caught. The latest one is held back for a moment, since the function's outcome may report it together with its
 * body. Those of other origins are held back until the outcome shows which is the API.
 */
export class Overheard {
  readonly #listening: Listening;
  readonly #learned = new WeakSet<Heard>();
  /** How many requests have gone to each origin. */
  readonly #counts = new Map<string, number>();
  #heldBack: Heard[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(listening: Listening) {
    this.#listening = listening;
  }

  onRequest(heard: Heard): void {
    if (isSideRequest(heard, this.#listening.usual.origin)) return;
    const count = (this.#counts.get(heard.origin) ?? 0) + 1;
    this.#counts.set(heard.origin, count);
    if (heard.origin === this.#likelyApi) this.#listening.counted(count);
  }

  onResponse(heard: Heard): void {
    const isOfApi = heard.origin === this.#likelyApi;
    if (isOfApi) this.#goOn();
    this.#heldBack.push(heard);
    if (isOfApi) this.#lookAgainIn(REPORTED_WITHIN);
  }

  hasLearnedFrom(heard: Heard | undefined): boolean {
    return heard !== undefined && this.#learned.has(heard);
  }

  /** Learns from what is held back of the API's, but for the response that the outcome has `reported`. */
  end(api: string | undefined, reported: Heard | undefined): void {
    this.stop();
    for (const heard of this.#heldBack.splice(0)) if (heard !== reported && this.#isOf(api, heard)) this.#learn(heard);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  get #likelyApi(): string | undefined {
    return this.#listening.usual.origin ?? (this.#counts.size === 1 ? this.#counts.keys().next().value : undefined);
  }

  #isOf(api: string | undefined, heard: Heard): boolean {
    return heard.origin === api && !isSideRequest(heard, api);
  }

  #lookAgainIn(ms: number): void {
    this.stop();
    this.#timer = setTimeout(() => this.#goOn(), ms);
  }

  /** The function goes on after the responses so far. */
  #goOn(): void {
    const isSure = this.#listening.usual.origin !== undefined;
    const ofApi = this.#heldBack.filter((heard) => this.#isOf(this.#likelyApi, heard));
    for (const heard of ofApi) if (isSure || (heard.status as number) < 400) this.#learn(heard);
    this.#heldBack = this.#heldBack.filter((heard) => !this.#learned.has(heard));
    const doubtful = ofApi.findLast((heard) => !this.#learned.has(heard));
    const wait = doubtful && waitLeft(doubtful, verdictOn(doubtful).wait);
    if (!wait) return;
    this.#listening.call.hold(this.#listening.exchange, { holds: true, wait: Math.min(wait, DOUBTFUL_HOLD) });
    this.#lookAgainIn(0.9 * DOUBTFUL_HOLD);
  }

  #learn(heard: Heard): void {
    const { call, exchange, guess } = this.#listening;
    const status = heard.status as number;
    this.#learned.add(heard);
    const readings = usableReadings(status, readRateLimit(heard.headers));
    const verdict = verdictOn(heard);
    if (!verdict.refused && readings.length === 0) return;
    call.reroute(exchange, guess.confirm(heard, readings));
    if (verdict.refused)
      call.overheard(exchange, { status, readings }, { ...verdict, wait: waitLeft(heard, verdict.wait) });
    else exchange.flight?.learner.read(exchange.flight, readings, now());
  }
}

/** A stated wait counts from its response. One that is reported at once is kept whole, since its roundness says something. */
export function waitLeft({ answeredAt = now() }: Heard, wait: number | undefined): number | undefined {
  const passed = now() - answeredAt;
  return wait && passed > 2 * REPORTED_WITHIN ? Math.max(0, wait - passed) : wait;
}
