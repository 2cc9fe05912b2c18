import type { Job } from 'bullmq';
import { callable, orFunction, readOptions, text, withMethods } from '../checks.js';
import { CancelledError, QueueClosedError, QueueFullError, RetryAfterError, WaitTimeoutError } from '../errors.js';
import { type Cost, namedAmounts } from '../policies/cost.js';
import type { Queue } from '../queue/types.js';
import type { TaskContext } from '../task/task.js';
import { type Duration, duration } from '../time/duration.js';
import { ReturnTimes } from './return-times.js';

/** The options of `limitProcessor`. */
export interface LimitProcessorOptions<J> {
  /** Default: one call. */
  cost?: Cost | ((job: J) => Cost | undefined) | undefined;
  /** The key for the queue's `perKey` limits, such as a tenant. */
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
 * wait, or whose processor throws `RetryAfterError`, goes back to BullMQ as delayed, without using an attempt. Retries
 * are BullMQ's: the queue's `retry` does not apply. The processor gets the task's context as a fourth argument.
 */
export function limitProcessor<Result, J extends Pick<Job, 'moveToDelayed'> = Job>(
  queue: Queue,
  processor: (job: J, token: string | undefined, signal: AbortSignal | undefined, context: TaskContext) => Result,
  options?: LimitProcessorOptions<NoInfer<J>>,
): (job: J, token?: string, signal?: AbortSignal) => Promise<Awaited<Result>> {
  withMethods('a paceline queue', 'push', 'holdFor')(queue, 'limitProcessor queue');
  callable(processor, 'limitProcessor processor');
  const checks = { cost: orFunction(namedAmounts), key: orFunction(text), maxWait: duration };
  const given = readOptions(options, checks, 'limitProcessor ');
  const { maxWait = 1000 } = given;
  const returnTimes = new ReturnTimes();

  return async (job, token, signal): Promise<Awaited<Result>> => {
    const cost = typeof given.cost === 'function' ? given.cost(job) : given.cost;
    const key = typeof given.key === 'function' ? given.key(job) : given.key;
    let started = false;
    const run = (context: TaskContext): Result => {
      started = true;
      return processor(job, token, signal, context);
    };
    // Once the processor runs, what a cancelled job comes to is for it to decide.
    const waiting = new AbortController();
    const stopWaiting = (): void => void (started || waiting.abort(signal?.reason));
    signal?.throwIfAborted();
    signal?.addEventListener('abort', stopWaiting);
    const push = (within: number): Promise<Awaited<Result>> =>
      queue.push(run, { cost, key, data: job, retry: 0, maxWait: within, signal: waiting.signal });
    try {
      // The first push finds out the wait, so that a job with a long one gives up its worker's slot at once.
      return await push(0).catch((error) => {
        const isShort = !started && error instanceof WaitTimeoutError && (error.retryAfterMs ?? 0) < maxWait;
        return isShort ? push(maxWait) : Promise.reject(error);
      });
    } catch (error) {
      const reasons = started
        ? [RetryAfterError]
        : [WaitTimeoutError, QueueFullError, QueueClosedError, CancelledError];
      if (!reasons.some((reason) => error instanceof reason)) throw error;
      await job.moveToDelayed(returnTimes.next(key, (error as RetryAfterError).retryAfterMs ?? UNKNOWN_WAIT), token);
      throw delayedError();
    } finally {
      signal?.removeEventListener('abort', stopWaiting);
    }
  };
}
