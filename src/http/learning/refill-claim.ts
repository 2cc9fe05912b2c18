import { type Reading, roundingOf } from '../reading/reading.js';

/** The claim is disproved once two readings differ by this factor on the time that one unit takes to come back. */
const MISMATCH = 2;
/** A large count may be rounded to a multiple of this. */
const ROUND_COUNT = 1000;

/**
 * For a server that writes OpenAI's headers, which describe a bucket, but counts in windows. In a bucket, the time
 * until it is full is in proportion to what is used. If 10 used take 6 s and 50 used take 5.9 s, it is a window.
 */
export class RefillClaim {
  #limit: number | undefined;
  /** What the readings allow for the ms that one unit takes to come back. */
  #each = { least: 0, most: Infinity };

  /** The reading, without its claim if that has been disproved. */
  checked(reading: Reading): Reading {
    const { refills, limit, remaining = 0, resetMs } = reading;
    if (!refills || limit === undefined || resetMs === undefined) return reading;
    if (limit !== this.#limit) [this.#limit, this.#each] = [limit, { least: 0, most: Infinity }];
    const each = this.#each;
    const used = Math.max(0, limit - remaining);
    const rounding = roundingOf(reading);
    const miscount = limit > ROUND_COUNT && remaining % ROUND_COUNT === 0 ? ROUND_COUNT : 1;
    // An empty bucket may be overdrawn.
    if (remaining > 0) each.least = Math.max(each.least, (resetMs - rounding) / (used + miscount));
    if (used > miscount) each.most = Math.min(each.most, (resetMs + rounding) / (used - miscount));
    return each.least > MISMATCH * each.most ? { ...reading, refills: false } : reading;
  }
}
