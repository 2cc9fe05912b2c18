// A batch takes in more items while the store is asked about it, and while it waits for the time that it was told.
import { amountIn, slack } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Task } from '../task/task.js';
import { now } from '../time/clock.js';
import type { Refused } from './protocol.js';

/** Moves on to the next batch what has joined since the task cost `most`. False if it cannot. */
export function trimTo(task: Task, most: Amounts): boolean {
  const isWithin = (cost: Amounts): boolean =>
    Object.keys(cost).every((unit) => cost[unit] <= amountIn(most, unit) + slack(cost[unit]));
  return task.isWaiting && (task.extras?.group?.trim?.(isWithin) ?? false);
}

/** Keeps a batch to the first wait that it was told, so that later items cannot put its start off again and again. */
export class FirstWaits {
  readonly #byTask = new WeakMap<Task, { cost: Amounts; endsAt: number }>();

  /** Notes a refusal of the task at this cost, and gives the ms after which to ask again. */
  keep(task: Task, cost: Amounts, { wait, askIn }: Pick<Refused, 'wait' | 'askIn'>): number {
    const at = now();
    const first = this.#byTask.get(task) ?? { cost, endsAt: at + wait };
    this.#byTask.set(task, first);
    if (at < first.endsAt) return Math.min(askIn, first.endsAt - at);
    this.#byTask.delete(task);
    trimTo(task, first.cost);
    return askIn;
  }
}
