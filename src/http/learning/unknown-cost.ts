import type { Reading } from '../reading/reading.js';

/** With less than this share of the quota left, some of the requests may have been refused. No guess is larger. */
const LOW = 1 / 8;
/** A mean is taken from no fewer readings. */
const FEWEST = 5;
/** What is kept of the mean at each reading of a quota over half full. Too high a mean would prevent a drain. */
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
 * What a request takes from a quota when it has no cost in that unit, as with tokens that nobody has counted. It is
 * measured only while the quota drains fast. Over a longer time, what others spend would be taken for ours.
 */
export class UnknownCost {
  /** The mean cost. 0 until it has been measured. */
  mean = 0;
  /** How many such requests are unanswered. */
  inFlight = 0;
  #drain: Drain | undefined;

  /** The room that a request needs. It may be a large one, and so may those in flight. */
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
