import { isObject, text, wholeFrom } from '../checks.js';
import { aboveZero, BuiltInPolicy, type Rule, readRule } from './built-in.js';
import { slack } from './cost.js';
import type { AdjustablePolicy } from './policy.js';

/** The options of `concurrency`. */
export interface ConcurrencyOptions {
  /** How much may run at once. */
  limit: number;
  /** Sum the running tasks' cost in this unit. Without it, each task counts as 1. */
  unit?: string | undefined;
}

class Concurrency extends BuiltInPolicy {
  #inUse = 0;

  get perTask(): boolean {
    return this.original.unit === undefined;
  }

  get capacity(): number {
    return this.rule.limit;
  }

  waitFor(amount: number): number {
    return amount <= this.available() + slack(this.limit) ? 0 : Infinity;
  }

  charge(amount: number): void {
    this.#inUse += amount;
  }

  release(amount: number): void {
    this.#inUse -= amount;
    if (this.#inUse < slack(this.limit)) this.#inUse = 0;
  }

  available(): number {
    return this.limit - this.#inUse;
  }

  get history(): number[] {
    return [this.#inUse];
  }

  set history(history: number[]) {
    [this.#inUse] = history;
  }

  /** Running tasks keep their slots. */
  forget(): void {}

  override resetIn(): undefined {
    return undefined;
  }

  protected rewind(): void {}

  spentUntil(): number {
    return this.#inUse === 0 ? -Infinity : Infinity;
  }
}

/**
 * A cap on running tasks or, with `unit`, on their summed cost. Unlike the queue's `concurrency` option, it can be
 * given to each key or shared between queues.
 *
 * @example
 * createQueue({ perKey: () => [concurrency(2)] });
 */
export function concurrency(options: number | ConcurrencyOptions): AdjustablePolicy<ConcurrencyOptions> {
  const given: Record<string, unknown> = isObject(options) ? options : { limit: options };
  const limit = given.unit == null ? wholeFrom(1) : aboveZero;
  const checks = { limit, unit: text };
  const rule: Rule = readRule('concurrency', given, checks, { interval: 0 });
  return new Concurrency('concurrency', rule, checks);
}
