import type { Job } from 'bullmq';
import { callable, orFunction, withMethods } from '../checks.js';
import { CostError } from '../errors.js';
import { throwIfAborted } from '../platform.js';
import { type Cost, namedAmounts } from '../policies/cost.js';
import { taskChecks } from '../queue/options.js';
import type { Queue } from '../queue/types.js';
import { readOptions } from '../read-options.js';
import { RetryAfterError, WaitTimeoutError } from '../task/errors.js';
import type { Blocker } from '../task/events.js';
import { HOOKS } from '../task/spec.js';
import type { TaskContext } from '../task/task.js';
import { type Duration, duration } from '../time/duration.js';
import { ReturnTimes } from './return-times.js';
import { Shares } from './shares.js';

/** The options of `limitProcessor`. */
export interface LimitProcessorOptions<J> {
  /** Default: one call. */
  cost?: Cost | ((job: J) => Cost | undefined) | undefined;
  /** The key for the queue's `perKey` limits, such as a host. */
  key?: string | ((job: J) => string | undefined) | undefined;
  /** The longest that a job waits in the worker, where it takes up a slot. Default `'1s'`. */
  maxWait?: Duration | undefined;
}

/** How long a job stays away if nothing tells how long it would have had to wait. */
const UNKNOWN_WAIT = 1000;

/** BullMQ knows this error by its name, so nothing of BullMQ need be loaded. */
function delayedError(): Error {
  return Object.assign(new Error('The job was handed back as delayed'), { name: 'DelayedError' });
}

/**
 * Makes a BullMQ processor run under a queue's limits. A job with a short wait stays in the worker. One with a long
 * wait, or that could not start for any reason but its own, or whose processor throws `RetryAfterError`, goes back to
 * BullMQ as delayed, without using an attempt. Retries are BullMQ's: the queue's `retry` does not apply. The processor
 * gets the task's context as a fourth argument.
 *
 * @example
 * new Worker('mail', limitProcessor(queue, send, { key: (job) => job.data.domain }), { connection });
 */
export function limitProcessor<Result, J extends Pick<Job, 'moveToDelayed'> = Job>(
  queue: Queue,
  processor: (job: J, token: string | undefined, signal: AbortSignal | undefined, context: TaskContext) => Result,
  options?: LimitProcessorOptions<NoInfer<J>>,
): (job: J, token?: string, signal?: AbortSignal) => Promise<Awaited<Result>> {
  withMethods('a paceline queue', 'push', 'holdFor')(queue, 'limitProcessor queue');
  callable(processor, 'limitProcessor processor');
  const checks = { cost: orFunction(namedAmounts), key: orFunction(taskChecks.key), maxWait: duration };
  const given = readOptions(options, checks, 'limitProcessor ');
  const { maxWait = 1000 } = given;
  const returnTimes = new ReturnTimes();
  const shares = new Shares(queue);

  return async (job, token, signal): Promise<Awaited<Result>> => {
    const cost = typeof given.cost === 'function' ? given.cost(job) : given.cost;
    const ownKey = typeof given.key === 'function' ? given.key(job) : given.key;
    const key = ownKey == null ? undefined : taskChecks.key(ownKey, 'key');
    const { priority = 0, attemptsStarted = 1 } = job as Partial<Job>;
    let started = false;
    const run = (context: TaskContext): Result => {
      started = true;
      return processor(job, token, signal, context);
    };
    async function handBack(scope: string | undefined, wait: number): Promise<never> {
      const share = await shares.of(scope, cost);
      await job.moveToDelayed(returnTimes.next({ scope, priority, wait, share, fetches: attemptsStarted || 1 }), token);
      throw delayedError();
    }
    // A bad cost or key would come back for ever, and a job that was cancelled is not wanted.
    const isOwnFault = (error: unknown): boolean =>
      signal?.aborted === true || [CostError, TypeError, RangeError].some((kind) => error instanceof kind);
    const hooks = { isHandedBack: (error: unknown): boolean => !isOwnFault(error) };

    throwIfAborted(signal);
    for (const scope of [key, undefined]) {
      const reserved = returnTimes.urgentFor(scope, priority);
      if (reserved > 0) return handBack(scope, reserved);
    }
    // Once the processor runs, what a cancelled job comes to is for it to decide.
    const waiting = new AbortController();
    const stopWaiting = (): void => void (started || waiting.abort(signal?.reason));
    signal?.addEventListener('abort', stopWaiting);
    const taskOptions = {
      cost,
      key,
      data: job,
      retry: 0,
      priority: -priority || 0,
      signal: waiting.signal,
      [HOOKS]: hooks,
    };
    const push = (within: number): Promise<Awaited<Result>> => queue.push(run, { ...taskOptions, maxWait: within });
    try {
      // The first push finds out the wait, so that a job with a long one gives up its worker's slot at once.
      return await push(0).catch((error) => {
        const isShort = !started && error instanceof WaitTimeoutError && (error.retryAfterMs ?? 0) < maxWait;
        return isShort ? push(maxWait) : Promise.reject(error);
      });
    } catch (error) {
      if (started ? !(error instanceof RetryAfterError) : isOwnFault(error)) throw error;
      const { retryAfterMs, blockedBy } = Object(error) as { retryAfterMs?: number; blockedBy?: Blocker };
      return await handBack(started ? key : blockedBy?.key, retryAfterMs ?? UNKNOWN_WAIT);
    } finally {
      signal?.removeEventListener('abort', stopWaiting);
    }
  };
}
