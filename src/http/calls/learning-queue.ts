import { type Check, flag, orFunction } from '../../checks.js';
import type { Optional } from '../../function-types.js';
import type { Additions, Key } from '../../limits/scope.js';
import type { Policy, PolicyTask } from '../../policies/policy.js';
import { type Core, coreOf, type Extension } from '../../queue/core.js';
import { queueChecks } from '../../queue/options.js';
import { makeQueue } from '../../queue/queue.js';
import type { KeyFilter, Queue, QueueOptions } from '../../queue/types.js';
import type { LimitSnapshot } from '../../task/events.js';
import type { Spec } from '../../task/spec.js';
import { type Duration, durationOrForever } from '../../time/duration.js';
import { DOWN_FOR_LONG } from '../health/health.js';
import { healthOfKeys } from '../health/health-of-keys.js';
import { type OutageOptions, outageRule } from '../health/outage-options.js';
import { Learner, type LearnerHost } from '../learning/learner.js';
import { AutoTransit } from './auto-transit.js';
import { type Call, type CallSettings, countsRetries, DEFAULT_RETRIES } from './call.js';
import { Journal } from './journal.js';

/** Whether a request that a function sends is one to go by. */
export type RequestFilter = (request: { method: string; origin: string; path: string }) => boolean;

/** The options that `limitFetch` and `createHttpQueue` have in common. Here `retry` defaults to 3. */
export interface LearningOptions
  extends Omit<QueueOptions, 'maxTransit'>,
    TransitOption,
    Optional<{
      /** A longer wait is not slept through: the caller gets the refusal. Default `'1h'`. */
      maxRetryAfter: Duration;
      /** False learns no limit and follows no reported quota. Stated waits and retries remain. Default true. */
      learn: boolean;
      /** While a server is down, calls are held and one at a time tries it. False turns that off. */
      outage: OutageOptions | boolean;
      /** False does not listen to the requests that Node sends. A function leaves out those that it gives false for. */
      watchRequests: boolean | RequestFilter;
    }> {}

interface TransitOption
  extends Optional<{
    /** The longest that a call may take to reach the server. Default `'auto'`: a second, or less where that is safe. */
    maxTransit: Duration | 'auto';
  }> {}

/** A queue whose `configure` also takes `maxTransit: 'auto'`. */
export type LearningQueue<More = unknown> = Queue<More> & { configure(options: TransitOption): void };

/** What `limitFetch` and `createHttpQueue` each add to the queue that they have in common. */
export type Client = Partial<Pick<Extension, 'checks' | 'prepare' | 'copies' | 'configured'>>;

export const learningChecks = {
  ...queueChecks,
  maxTransit: (value: unknown, name: string): number | 'auto' =>
    value === 'auto' ? value : durationOrForever(value, name),
  maxRetryAfter: durationOrForever,
  learn: flag,
  outage: outageRule,
  watchRequests: orFunction(flag) as Check<boolean | RequestFilter>,
};

type Checked = Partial<{ [Name in keyof typeof learningChecks]: ReturnType<(typeof learningChecks)[Name]> }>;

const callOf = (task: PolicyTask): Call | undefined => (task as Spec).terms.hooks?.trip as Call | undefined;

/** A queue with the defaults for HTTP, and a health and a learner for each key, and the settings for its calls. */
export function learningQueue(
  options: Omit<Checked, 'watchRequests'>,
  client: Client,
): { queue: Queue; settings: CallSettings } {
  const { maxTransit = 'auto', maxRetryAfter = 3_600_000, learn = true, outage = {}, ...rest } = options;
  const { checks = {}, prepare, copies } = client;
  let settings: CallSettings | undefined;
  let ofQueue: Core['settings'] | undefined;
  const core = (): Core => coreOf(queue, 'queue');
  const journal = new Journal(core);
  const healthFor =
    outage &&
    healthOfKeys(
      { rule: outage, maxRetryAfter, callOf },
      {
        down: (key, error) => journal.down(key, error),
        up(key, duration) {
          journal.up(key, duration);
          core().recall(key);
        },
      },
    );
  function additionsFor(key: string | undefined, others: readonly Policy[]): Additions {
    const health = healthFor ? healthFor(key) : undefined;
    const host: LearnerHost = {
      tripOf: callOf,
      // With a rate limit given, there is no need to start gently.
      startsSlowly: others.every((policy) => policy.release),
      longestWait: maxRetryAfter,
      learned: (limit) => journal.learned(key, limit),
      shareToLeave: (task) => ofQueue?.shareToLeave(task as Spec) ?? 0,
      isDownForLong: (now) => health?.level(now) === DOWN_FOR_LONG,
      store: rest.shared && ((name, ms) => core().holdNamed(key, name, ms)),
    };
    return { health, added: learn ? new Learner(host) : undefined };
  }
  const queue: Queue = makeQueue(
    { retry: DEFAULT_RETRIES, ...rest },
    {
      checks,
      prepare,
      copies,
      additionsFor,
      holdAsked: (key, ms) => journal.held(key, ms),
      configured(changes) {
        if (settings && countsRetries(changes.retry)) settings.hasDefaultRetry = false;
        client.configured?.(changes);
      },
    },
  );
  ofQueue = core().settings;
  const transit = new AutoTransit(queue);
  settings = {
    maxRetryAfter,
    hasDefaultRetry: !countsRetries(rest.retry),
    isShared: Boolean(rest.shared),
    transit,
    journal,
    latestKey: undefined,
  };
  transit.configure({ maxTransit });

  const { inspect, usage } = queue;
  // Most programs have one key, and should not need to name it.
  const impliedKey = (filter?: KeyFilter): Key | undefined => (filter?.key == null ? settings.latestKey : undefined);
  const learnerOf = (key: Key | undefined): Learner | undefined => key?.added as Learner | undefined;
  const lessonsFor = (filter?: KeyFilter): LimitSnapshot[] => learnerOf(impliedKey(filter))?.lessons() ?? [];
  queue.configure = transit.configure;
  queue.inspect = (filter) => {
    const snapshot = inspect(filter);
    return { ...snapshot, limits: [...snapshot.limits, ...lessonsFor(filter)], recent: journal.recent(snapshot.key) };
  };
  queue.usage = async (filter) => [...(await usage(filter)), ...lessonsFor(filter)];
  return { queue, settings };
}
