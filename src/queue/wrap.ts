import type { ArgumentsOf, SomeFunction, Wrapped } from '../function-types.js';
import { plainOptions } from '../read-options.js';
import type { TaskContext } from '../task/task.js';
import { queueChecks, taskChecks } from './options.js';
import { createQueue } from './queue.js';
import type { Queue, QueueOptions, WrapOptions } from './types.js';

/** The options of a queue and of its wrapped calls, together. */
export type StandaloneOptions<Args extends unknown[]> = Omit<QueueOptions, 'signal'> & WrapOptions<Args>;

/** Limits one function that gets the task's context before its arguments. */
export function wrap<This, Args extends unknown[], Result>(
  fn: (this: This, context: TaskContext, ...args: Args) => Result,
  options: NoInfer<StandaloneOptions<Args>> & { context: true },
): ((this: This, ...args: Args) => Promise<Awaited<Result>>) & { readonly queue: Queue };
/**
 * Limits one function with a queue of its own, which is at `.queue`. Keeps `this`, arguments and generics.
 *
 * @example
 * const send = wrap(sendMail, { limits: [spacing({ interval: '1s' })] });
 * await send(message);
 */
export function wrap<Fn extends SomeFunction>(
  fn: Fn,
  options?: StandaloneOptions<ArgumentsOf<Fn>> & { context?: false },
): Wrapped<Fn> & { readonly queue: Queue };
export function wrap(fn: (...args: never[]) => unknown, given?: unknown): unknown {
  const options = plainOptions(given, { ...queueChecks, ...taskChecks, context: true });
  // What both take goes to the queue, where `configure` can change it.
  const isForCalls = ([name, value]: [string, unknown]): boolean =>
    (name === 'context' || Object.hasOwn(taskChecks, name)) &&
    (!Object.hasOwn(queueChecks, name) || typeof value === 'function');
  const entries = Object.entries(options);
  const queue = createQueue(Object.fromEntries(entries.filter((entry) => !isForCalls(entry))));
  return Object.assign(queue.wrap(fn, Object.fromEntries(entries.filter(isForCalls))), { queue });
}
