import { timeOrigin } from '../../platform.js';
import { now } from '../../time/clock.js';

/** Processes read the clock a little differently, which is no step. */
const JITTER = 50;

/** The time that a database goes by: the wall clock, plus `ahead`, which makes up for the wall clock's steps. */
export interface StoredClock {
  now: number;
  ahead: number;
}

let offset: number | undefined;

/** The wall clock, finer than `Date`'s whole ms, which would let two processes' calls come a ms too close. */
export function wallClock(): number {
  const least = Date.now() - now();
  offset ??= timeOrigin();
  if (!(offset >= least && offset < least + 2)) offset = least;
  return now() + offset;
}

/** Time never goes back, so a step back grants nothing, and it goes on from there, so nothing is stuck either. */
export function byWallClock(last: StoredClock, wall: number): StoredClock {
  const elapsed = wall + last.ahead - last.now;
  if (elapsed < -JITTER) return { now: last.now, ahead: last.now - wall };
  // A gap as long as a step back may be its correction, and is then no time at all.
  const ahead = last.ahead > 0 && elapsed >= last.ahead - JITTER ? 0 : last.ahead;
  return { now: Math.max(last.now, wall + ahead), ahead };
}

/** Moves a database's clock on. A process that has seen it before knows better than the wall clock how much time has passed. */
export class Clock {
  /** The database's time, less this process's monotonic clock. */
  #offset = -Infinity;

  advance(last: StoredClock): StoredClock {
    const wall = wallClock();
    const steady = now() + this.#offset;
    let next = byWallClock(last, wall);
    const hasStepped = next.ahead !== last.ahead || Math.abs(next.now - steady) > JITTER;
    if (hasStepped && steady >= last.now - JITTER) {
      const time = Math.max(last.now, steady);
      next = { now: time, ahead: time - wall };
    }
    this.#offset = next.now - now();
    return next;
  }
}
