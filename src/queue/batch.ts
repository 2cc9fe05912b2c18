import { callable, orFunction, wholeFrom } from '../checks.js';
import type { Optional } from '../function-types.js';
import { type Cost, namedAmounts } from '../policies/cost.js';
import { readOptions } from '../read-options.js';
import { copyOf, PLAIN_CALL, setOption } from '../task/spec.js';
import type { TaskContext } from '../task/task.js';
import { type Duration, duration } from '../time/duration.js';
import { Batcher } from './batcher.js';
import { coreOf } from './core.js';
import { costBounds, taskChecks } from './options.js';
import type { Queue, TaskOptions } from './types.js';

/** The options of `batch`. `maxWait` and `deadline` count for each item, and the other task options for each batch. */
export interface BatchOptions<Item>
  extends Omit<TaskOptions, 'cost' | 'key' | 'tenant' | 'delay' | 'dedupe' | 'replace'>,
    Optional<{
      /** The most items in a batch. Default: no bound. */
      maxSize: number;
      /** The most that a batch's items may cost together, such as `{ tokens: 8000 }`. */
      maxCost: Cost;
      /** An item's cost. A batch is charged one call and the sum of the other units, so a plain number is for `maxCost` alone. */
      cost: Cost | ((item: Item) => Cost);
      /** How long a batch that is not full waits for more. Default 0: the items of one tick go together. */
      linger: Duration;
      /** Items of different keys are never mixed. With a function here, a batch runs in its first caller's async context. */
      key: TaskOptions['key'] | ((item: Item) => TaskOptions['key']);
      /** Items of different tenants are never mixed. A function here sets the async context as one for `key` does. */
      tenant: TaskOptions['tenant'] | ((item: Item) => TaskOptions['tenant']);
    }> {}

/** What `batch` returns. An item that is aborted before its batch starts leaves it. */
export type Batched<Item, Result> = (
  item: Item,
  /** A number is ignored, so that `items.map(load)` works. */
  options?: Optional<{ signal: AbortSignal }> | number,
) => Promise<Result>;

/** One result for each item: in the items' order, or by item. */
type Results<Item, Result> = readonly Result[] | ReadonlyMap<Item, Result>;

/**
 * Turns a function of many items into a function of one. `fn` runs as one task of the queue, and returns one result for
 * each item, in order or in a `Map`. An `Error` among them rejects that item alone, and a `RetryAfterError` has it
 * retried. A batch stays open until its turn comes, so under a binding limit it fills instead of waiting half empty.
 *
 * @example
 * const embed = batch(queue, (texts: string[]) => embedAll(texts), { maxSize: 100 });
 * const vector = await embed('Hello');
 */
export function batch<Item, Result>(
  queue: Queue,
  fn: (
    items: Item[],
    context: TaskContext,
  ) => Results<NoInfer<Item>, Result> | PromiseLike<Results<NoInfer<Item>, Result>>,
  options?: BatchOptions<NoInfer<Item>>,
): Batched<Item, Exclude<Awaited<Result>, Error>>;
export function batch(queue: unknown, fn: unknown, options?: unknown): Batched<unknown, unknown> {
  const core = coreOf(queue, 'batch queue');
  const { delay: _, dedupe: __, replace: ___, ...forAll } = core.taskChecks as typeof taskChecks;
  const own = { maxSize: wholeFrom(1), maxCost: costBounds, linger: duration };
  const named = orFunction(taskChecks.key);
  const checks = { ...forAll, ...own, cost: orFunction(namedAmounts), key: named, tenant: named };
  const {
    maxSize = Infinity,
    maxCost = {},
    linger = 0,
    cost,
    key,
    tenant,
    ...rest
  } = readOptions(options, checks, 'batch ');
  if (cost === undefined && Object.keys(maxCost).length > 0) throw new TypeError('batch maxCost needs cost(item)');
  const spec = copyOf(PLAIN_CALL);
  for (const [name, value] of Object.entries(rest)) setOption(spec, name, value);
  const batcher = new Batcher(core, callable(fn, 'batch fn'), spec, { maxSize, maxCost, linger });
  const home = core.presentContext();

  return (item, itemOptions) => {
    try {
      const { signal } = readOptions(typeof itemOptions === 'number' ? undefined : itemOptions, {
        signal: taskChecks.signal,
      });
      const owner = { key: nameFor(item, key, 'batch key'), tenant: nameFor(item, tenant, 'batch tenant') };
      const ownCost = typeof cost === 'function' ? namedAmounts(cost(item), 'batch cost') : (cost ?? {});
      // Only a key or tenant of its own tells one caller's items from another's. Without it, the batch runs as none of them.
      const isOwn =
        (typeof key === 'function' && owner.key !== undefined) ||
        (typeof tenant === 'function' && owner.tenant !== undefined);
      return batcher.add({ item, cost: ownCost, owner, signal, context: isOwn ? core.presentContext() : home });
    } catch (error) {
      return Promise.reject(error);
    }
  };
}

function nameFor(item: unknown, option: unknown, name: string): string | undefined {
  const value = typeof option === 'function' ? option(item) : option;
  return value == null ? undefined : taskChecks.key(value, name);
}
