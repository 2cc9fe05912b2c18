import { onNextTurn } from './event-loop.js';
import { IS_REQUEST_BOUND } from './request-bound.js';

/** Kept from before any fake clock replaces it. */
const nextTick = (globalThis as { process?: { nextTick?(run: () => void): void } }).process?.nextTick;

/** Runs once the present code and all promise callbacks that follow from it are done. */
export function atEndOfTick(run: () => void): void {
  if (IS_REQUEST_BOUND) setTimeout(run, 0);
  // Asked for from a promise callback, Node's next tick comes after all the others.
  else if (nextTick) void Promise.resolve().then(() => nextTick(run));
  else onNextTurn(run);
}
