import { isClockReal } from '../platform.js';
import { LONGEST_SILENCE } from './protocol.js';

/** A test that runs a fake clock through weeks must not pay a round trip for every ten seconds of them. */
const FAKE_HOURS = 6 * 3_600_000;

/**
 * The pauses between questions to the store, after a wait of so many ms. Where the wait's end is not known, they are at
 * `least` a tenth of it. Any wait is asked about after the `longest`, since a reset may have ended it.
 */
export function pauseAfter(waited: number): { least: number; longest: number } {
  const longest = isClockReal() ? LONGEST_SILENCE : Math.max(LONGEST_SILENCE, waited - FAKE_HOURS);
  return { least: Math.min(waited / 10, longest), longest };
}
