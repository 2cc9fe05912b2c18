import { attemptOf } from '../../attempts/context.js';
import { CostError } from '../../errors.js';
import type { TaskContext } from '../../task/task.js';

/** Charges the requests that a function sends to its API beyond its cost in calls, as for pages or a client's retries. */
export class ExtraRequests {
  readonly #context: TaskContext;
  readonly #given: number;
  /** The cost as this has last set it. Any other is the function's own word, which stands. */
  #charged: number;

  constructor(context: TaskContext) {
    this.#context = context;
    this.#given = this.#charged = attemptOf(context).cost.calls;
  }

  /** So many have been sent. True if some of them are charged here. */
  count(requests: number): boolean {
    const { cost } = attemptOf(this.#context);
    if (cost.calls !== this.#charged) return false;
    // A cost below 1 says what the one request weighs.
    const calls = this.#given + Math.max(0, requests - Math.max(1, this.#given));
    try {
      if (calls !== this.#charged) this.#context.setCost({ ...cost, calls });
    } catch (error) {
      // No limit counts calls, so there is nothing to charge.
      if (error instanceof CostError) return false;
      throw error;
    }
    this.#charged = calls;
    return calls > this.#given;
  }
}
