import type { Reading } from '../reading/reading.js';

/**
 * A reading with less than this share of the quota left is ignored, since some requests may have been refused. No guess
 * at a cost is larger than this share either.
 */
const LOW = 1 / 8;
/** A mean is taken from no fewer readings. */
const FEWEST = 5;
/**
 * The mean shrinks to this share at each reading of a quota that is over half full. Too high a mean would keep the
 * quota from draining, and so from being measured again.
 */
const FADING = 0.98;

/** A request's place among those of its key. */
export interface Place {
  /** How many left before it. */
  readonly number: number;
  readonly sentAt: number;
}

/** A run of readings. Requests that leave together arrive in any order, so no amount is tied to its own request. */
interface Drain {
  first: Place;
  last: Place;
  most: number;
  least: number;
  readings: number;
}

function extended({ first, last, most, least, readings }: Drain, place: Place, remaining: number): Drain {
  return {
    first: place.number < first.number ? place : first,
    last: place.number > last.number ? place : last,
    most: Math.max(most, remaining),
    least: Math.min(least, remaining),
    readings: readings + 1,
  };
}

/**
 * For a server that reports a quota in a unit in which requests have no cost, such as tokens that nobody has counted.
 * If five readings in a row each fall by 200, a request is taken to cost 200. It is measured only while the quota
 * drains fast. Over a longer time, what other clients spend would be taken for ours.
 */
export class UnknownCost {
  /** The mean cost. 0 until it has been measured. */
  mean = 0;
  /** How many such requests are unanswered. */
  inFlight = 0;
  #drain: Drain | undefined;

  /**
   * The room that a request needs. That is more than the mean, since it may be a large one, and so may those in flight.
   */
  get room(): number {
    return this.mean * (2 + Math.sqrt(this.inFlight));
  }

  /** The quota comes back in full in `length` ms. */
  accepted({ limit = Infinity, remaining = 0, refills }: Reading, { number, sentAt }: Place, length: number): void {
    if (remaining < LOW * limit) return;
    const place = { number, sentAt };
    const fresh = { first: place, last: place, most: remaining, least: remaining, readings: 1 };
    const drain = this.#drain ? extended(this.#drain, place, remaining) : fresh;
    const drop = drain.most - drain.least;
    const atMeanRate = ((drain.last.sentAt - drain.first.sentAt) * limit) / length;
    this.#drain = drop < atMeanRate ? fresh : drain;
    const count = drain.last.number - drain.first.number;
    if (this.#drain.readings >= FEWEST && count > 0)
      this.mean = Math.min((drop + (refills ? atMeanRate : 0)) / count, LOW * limit);
    else if (remaining > limit / 2) this.mean *= FADING;
  }
}
