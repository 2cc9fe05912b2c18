import { flag } from '../../checks.js';
import type { Optional } from '../../function-types.js';
import type { Policy } from '../../policies/policy.js';
import type { Extension } from '../../queue/core.js';
import { queueChecks } from '../../queue/options.js';
import { makeQueue } from '../../queue/queue.js';
import type { KeyFilter, Queue, QueueOptions } from '../../queue/types.js';
import type { LimitSnapshot } from '../../task/events.js';
import type { Spec } from '../../task/spec.js';
import { type Duration, durationOrForever } from '../../time/duration.js';
import { Learner, type Trip } from '../learning/learner.js';
import { AutoTransit } from './auto-transit.js';
import type { CallSettings } from './call.js';

/** The options that `limitFetch` and `createHttpQueue` have in common. Here `retry` defaults to 3. */
export interface LearningOptions
  extends Omit<QueueOptions, 'maxTransit'>,
    TransitOption,
    Optional<{
      /** A longer wait is not slept through: the caller gets the refusal. Default `'1h'`. */
      maxRetryAfter: Duration;
      /** False learns no limit and follows no reported quota. Stated waits and retries remain. Default true. */
      learn: boolean;
      /** False does not listen to the requests that Node sends, and goes by results and errors alone. Default true. */
      watchRequests: boolean;
    }> {}

interface TransitOption
  extends Optional<{
    /** The longest that a call may take to reach the server. Default `'auto'`: a second, or less where that is safe. */
    maxTransit: Duration | 'auto';
  }> {}

/** A queue whose `configure` also takes `maxTransit: 'auto'`. */
export type LearningQueue<More = unknown> = Queue<More> & { configure(options: TransitOption): void };

/** What `limitFetch` and `createHttpQueue` each add to the queue that they have in common. */
export interface Client extends Partial<Pick<Extension, 'checks' | 'prepare' | 'copies' | 'configured'>> {
  tripOf(spec: Spec): Trip | undefined;
}

export const learningChecks = {
  ...queueChecks,
  maxTransit: (value: unknown, name: string): number | 'auto' =>
    value === 'auto' ? value : durationOrForever(value, name),
  maxRetryAfter: durationOrForever,
  learn: flag,
  watchRequests: flag,
};

type Checked = Partial<{ [Name in keyof typeof learningChecks]: ReturnType<(typeof learningChecks)[Name]> }>;

/** A queue with the defaults for HTTP and a learner for each key, and the settings for its calls. */
export function learningQueue(
  options: Omit<Checked, 'watchRequests'>,
  client: Client,
): { queue: Queue; settings: CallSettings } {
  const { maxTransit = 'auto', maxRetryAfter = 3_600_000, learn = true, ...rest } = options;
  const { tripOf, checks = {}, prepare, copies } = client;
  let settings: CallSettings | undefined;
  // With a rate limit given, there is no need to start gently.
  const learnerFor = (others: readonly Policy[]): Learner =>
    new Learner(
      (task) => tripOf(task as Spec),
      others.every((policy) => policy.release),
      maxRetryAfter,
    );
  const queue = makeQueue(
    { retry: 3, ...rest },
    {
      checks,
      prepare,
      copies,
      policyFor: learn ? learnerFor : undefined,
      configured(changes) {
        if (settings && changes.retry) settings.hasDefaultRetry = false;
        client.configured?.(changes);
      },
    },
  );
  const transit = new AutoTransit(queue);
  settings = {
    maxRetryAfter,
    hasDefaultRetry: !rest.retry,
    isShared: Boolean(rest.shared),
    transit,
    latestLearner: undefined,
  };
  transit.configure({ maxTransit });

  const { inspect, usage } = queue;
  // Most programs have one key, and should not need to name it.
  const lessonsFor = (filter?: KeyFilter): LimitSnapshot[] =>
    (filter?.key == null && settings.latestLearner?.lessons()) || [];
  queue.configure = transit.configure;
  queue.inspect = (filter) => {
    const snapshot = inspect(filter);
    return { ...snapshot, limits: [...snapshot.limits, ...lessonsFor(filter)] };
  };
  queue.usage = async (filter) => [...(await usage(filter)), ...lessonsFor(filter)];
  return { queue, settings };
}
