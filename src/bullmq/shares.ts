import { SweptMap } from '../collections/swept-map.js';
import { amountIn, type Cost, taskCost } from '../policies/cost.js';
import type { Queue } from '../queue/types.js';
import type { LimitSnapshot } from '../task/events.js';

/** The ms for which the jobs that are handed back go by one look at the limits. */
const FRESH_FOR = 500;

/** Finds how much time a job takes up of the rate that it waits for. */
export class Shares {
  readonly #queue: Queue;
  readonly #seen = new SweptMap<string | undefined, { at: number; limits: Promise<LimitSnapshot[]> }>();

  constructor(queue: Queue) {
    this.#queue = queue;
  }

  /** In ms, and 0 if there is no rate. A long quota that still has room must not set the pace. */
  async of(key: string | undefined, cost: Cost | undefined): Promise<number> {
    const amounts = taskCost(cost ?? 1, 'cost');
    const rates = (await this.#limitsOf(key)).filter(({ interval, unit }) => interval && amountIn(amounts, unit) > 0);
    const spent = rates.filter(({ unit, remaining = Infinity }) => remaining < amountIn(amounts, unit));
    const shortest = Math.min(...rates.map(({ interval = 0 }) => interval));
    const binding = spent.length > 0 ? spent : rates.filter(({ interval }) => interval === shortest);
    return Math.max(
      0,
      ...binding.map(({ unit, limit = Infinity, interval = 0 }) => (amountIn(amounts, unit) * interval) / limit),
    );
  }

  #limitsOf(key: string | undefined): Promise<LimitSnapshot[]> {
    const isStale = ({ at }: { at: number }): boolean => Math.abs(Date.now() - at) > FRESH_FOR;
    const seen = this.#seen.get(key);
    if (seen && !isStale(seen)) return seen.limits;
    this.#seen.sweepIfGrown(isStale);
    const limits = this.#queue.usage({ key }).catch(() => this.#queue.inspect({ key }).limits);
    this.#seen.set(key, { at: Date.now(), limits });
    return limits;
  }
}
