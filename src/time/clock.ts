import { now } from '../platform.js';

export { now };

/** Rounding noise in sums of milliseconds. Without it an exact wait could leave a remainder and cost a timer tick. */
export const TIME_NOISE = 1e-6;

/** The ms from `from` until `time`, or 0 if it has come. */
export function until(time: number, from: number): number {
  return time - from > TIME_NOISE ? time - from : 0;
}

/** How far the clock has gone back from `seenAt` to `at`, as when fake timers end, or 0. */
export function wentBack(seenAt: number, at: number): number {
  // `at` may only be a moment old.
  return at < seenAt && now() < seenAt ? seenAt - at : 0;
}
