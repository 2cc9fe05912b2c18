import type { Scope } from '../limits/scope.js';
import { pauseAfter } from './pauses.js';

/** A process keeps the holds that it has set itself. This finds out when another process has lifted one. */
export class HoldChecks {
  readonly #isLifted: (scope: Scope) => Promise<boolean>;
  readonly #lift: (scope: Scope) => void;
  readonly #dueAt = new WeakMap<Scope, { holdEndsAt: number; at: number }>();

  constructor(isLifted: (scope: Scope) => Promise<boolean>, lift: (scope: Scope) => void) {
    this.#isLifted = isLifted;
    this.#lift = lift;
  }

  /** The scope's hold is in a task's way. Asks the store if that is due, and gives the ms until the next time. */
  check(scope: Scope, now: number): number {
    const { holdEndsAt, heldFor } = scope;
    const setAt = holdEndsAt - heldFor;
    const known = this.#dueAt.get(scope);
    const dueAt = known?.holdEndsAt === holdEndsAt ? known.at : setAt + pauseAfter(0).longest;
    if (now < dueAt - 1) return dueAt - now;
    const { longest } = pauseAfter(now - setAt);
    this.#dueAt.set(scope, { holdEndsAt, at: now + longest });
    this.#isLifted(scope).then(
      (isLifted) => isLifted && scope.holdEndsAt === holdEndsAt && this.#lift(scope),
      // In an outage the hold stands.
      () => {},
    );
    return longest;
  }
}
