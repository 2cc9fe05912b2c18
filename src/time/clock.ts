/** Monotonic milliseconds. The global is looked up at each use, so fake timers work whenever they are installed. */
export function now(): number {
  return performance.now();
}

/** Rounding noise in sums of milliseconds. Without it an exact wait could leave a remainder and cost a timer tick. */
export const TIME_NOISE = 1e-6;

/** The ms from `from` until `time`, or 0 if it has come. */
export function until(time: number, from: number): number {
  return time - from > TIME_NOISE ? time - from : 0;
}
