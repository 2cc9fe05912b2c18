import { isClockReal, onNextTurn } from '../platform.js';

/** After this many ms of starting tasks, the event loop is asked for a sign of life; after as many again, waited for. */
const SLICE = 5;

/** How deep tasks may start one another from inside their pushes. Deeper ones wait for the stack to unwind. */
export const MAX_NESTING = 64;

let sliceBegan = Infinity;
/** Defined while a turn has been asked for. */
let waiting: Set<() => void> | undefined;

/**
 * Quick tasks follow one another in microtasks, which would keep timers and I/O from running until the backlog ends.
 * True if the event loop is overdue for a turn, which `afterTurn` can then wait for.
 */
export function mustYield(now: number): boolean {
  const spent = now - sliceBegan;
  if (spent < 0) sliceBegan = now;
  return spent >= SLICE && isOverdue(now);
}

/** Call this only when `mustYield` has just given true. At any other time, no turn may have been asked for. */
export function afterTurn(resume: () => void): void {
  waiting?.add(resume);
}

/** True if the turn has been asked for already. Otherwise it asks. */
function isOverdue(now: number): boolean {
  // A test on a fake clock counts on all starts being made when its tick returns.
  if (!isClockReal()) return false;
  if (waiting !== undefined) return true;
  const queues = new Set<() => void>();
  waiting = queues;
  sliceBegan = now;
  onNextTurn(() => {
    waiting = undefined;
    sliceBegan = Infinity;
    for (const each of queues) each();
  });
  return false;
}
