import { attemptOf } from '../attempts/context.js';
import { callable, invalid, isObject, nameOrNumber, positive } from '../checks.js';
import type { Optional } from '../function-types.js';
import { PoolLine } from '../limits/pool-line.js';
import { plainOptions } from '../read-options.js';
import { withTerms } from '../task/spec.js';
import type { TaskContext } from '../task/task.js';
import { coreOf } from './core.js';
import { specFromArguments } from './derived-options.js';
import type { Queue, TaskOptions, WrapOptions } from './types.js';

/** What the function of a pool gets before a call's arguments. */
export interface PoolContext<Key = string> extends TaskContext {
  /** The key that this attempt is charged to. */
  readonly key: Key;
}

/** The options of `wrap`, but for `key`, and how calls are spread. */
export type PoolOptions<Args extends unknown[]> = WrapOptions<Args> & { key?: never } & Optional<{
    /** Spreads calls in this proportion among the keys that have room. A key that is not named has 1. */
    weights: Readonly<Record<string, number>>;
    /** Calls with one value prefer one key, in every process, and go elsewhere while that has no room. */
    sticky: (...args: Args) => string | number | null | undefined;
  }>;

/** The task options that a queue has beyond the usual, as `idempotent` is in paceline/http. */
type FurtherOptions<Own extends Queue> = Omit<NonNullable<Parameters<Own['submit']>[1]>, keyof TaskOptions>;

type AnyOf<Key> = Key | (Key extends string ? string & {} : number & {});

/** What `pool` returns. */
export interface Pool<Key, Args extends unknown[], Result> {
  (...args: Args): Promise<Result>;
  /** Adds a key at the end of the list, or gives one a new weight. Waiting calls may go to it at once. */
  add(key: AnyOf<Key>, weight?: number): void;
  /** No further attempt goes to the key. With no key left, calls reject. */
  remove(key: AnyOf<Key>): void;
}

/**
 * Spreads calls over several deployments, regions or accounts, each of which is a key with its own `perKey` limits.
 * Every attempt goes to the first key that can start it, in the order of the list or by `weights` and `sticky`. So no call
 * waits while some key has room.
 *
 * @example
 * const ask = pool(queue, ['east', 'west'], ({ key }, prompt: string) => clients[key].ask(prompt));
 * const reply = await ask('Hello');
 */
export function pool<Key extends string | number, Args extends unknown[], Result, Own extends Queue = Queue>(
  queue: Own,
  keys: readonly Key[],
  fn: (context: PoolContext<Key>, ...args: Args) => Result,
  options?: NoInfer<PoolOptions<Args>> & FurtherOptions<Own>,
): Pool<Key, Args, Awaited<Result>>;
export function pool(queue: unknown, keys: unknown, fn: unknown, options?: unknown): Pool<unknown, unknown[], unknown> {
  const core = coreOf(queue, 'pool queue');
  if (!Array.isArray(keys)) throw invalid('pool keys', 'an array', keys);
  if (keys.length === 0) throw new RangeError('pool keys must not be empty');
  const work = callable(fn, 'pool fn');
  const { weights, sticky, ...given } = plainOptions(options, { ...core.taskChecks, weights: true, sticky: true });
  const stickyFor = sticky == null ? undefined : callable(sticky, 'pool sticky');
  if (given.key != null) throw new TypeError('pool takes no key option: it chooses the key of each call from its list');
  const specFor = specFromArguments(given, core.taskChecks);
  const line = core.line(PoolLine);
  /** As they were given, so that a number stays one. */
  const byName = new Map<string, unknown>();

  function add(key: unknown, weight?: unknown): void {
    const name = nameOrNumber(key, 'pool key');
    byName.set(name, key);
    line.add(name, weight == null ? undefined : positive(weight, 'pool weight'));
  }
  for (const key of keys) add(key);
  for (const [name, weight] of weightsOf(weights ?? {})) {
    if (!byName.has(name)) throw invalid('A key of pool weights', "one of the pool's keys", name, RangeError);
    add(byName.get(name), weight);
  }

  function call(this: unknown, ...args: unknown[]): Promise<unknown> {
    const run = (context: TaskContext): unknown => {
      const key = byName.get(attemptOf(context).ofKey.name as string);
      return work.call(this, Object.assign(context, { key }), ...args);
    };
    try {
      const value = stickyFor?.(...args);
      const terms = { line, sticky: value == null ? undefined : nameOrNumber(value, 'pool sticky') };
      const spec = withTerms(specFor(args, args, this), terms);
      return core.push(...core.prepare(run, spec, { fn: work, self: this, args })).promise;
    } catch (error) {
      return Promise.reject(error);
    }
  }
  return Object.assign(call, {
    // `keys.forEach(ask.add)` gives an index and the list, which are no weight.
    add: (key: unknown, weight?: unknown, list?: unknown) => add(key, list ? undefined : weight),
    remove: (key: unknown) => line.remove(nameOrNumber(key, 'pool key')),
  });
}

function weightsOf(weights: unknown): [string, unknown][] {
  if (!isObject(weights) || Symbol.iterator in weights)
    throw invalid('pool weights', 'an object of numbers by key', weights);
  return Object.entries(weights);
}
