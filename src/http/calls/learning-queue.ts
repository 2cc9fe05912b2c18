import { type Check, flag, orFunction } from '../../checks.js';
import type { Optional } from '../../function-types.js';
import { type Core, coreOf, type Extension } from '../../queue/core.js';
import { queueChecks } from '../../queue/options.js';
import { makeQueue } from '../../queue/queue.js';
import type { Queue, QueueOptions } from '../../queue/types.js';
import { DEFAULT_RETRIES } from '../../task/spec.js';
import { type Duration, durationOrForever } from '../../time/duration.js';
import { type OutageOptions, outageRule } from '../health/outage-options.js';
import { AutoTransit } from './auto-transit.js';
import { type CallSettings, countsRetries } from './call.js';
import { gatesOfKeys } from './gates-of-keys.js';
import { Journal } from './journal.js';
import { RecentTimes } from './recent-times.js';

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
type Additions = Partial<Pick<Extension, 'checks' | 'prepare' | 'copies'>>;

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

/** A queue with the defaults for HTTP, and a health and a learner for each key, and the settings for its calls. */
export function learningQueue(
  options: Omit<Checked, 'watchRequests'>,
  additions: Additions = {},
): { queue: Queue; settings: CallSettings } {
  const { maxTransit = 'auto', maxRetryAfter = 3_600_000, learn = true, outage = {}, ...rest } = options;
  const core = (): Core => coreOf(queue, 'queue');
  const journal = new Journal(core);
  const transit = new AutoTransit({
    setMaxTransit: (ms) => core().configure({ maxTransit: ms }),
    blockedBy: () => queue.inspect().blockedBy,
  });
  const settings: CallSettings = {
    maxRetryAfter,
    hasDefaultRetry: !countsRetries(rest.retry),
    isShared: Boolean(rest.shared),
    transit,
    journal,
    times: new RecentTimes(),
    keepsOrder: (spec) => core().settings.keepsOrder(spec),
    runsOneAtATime: (key) => core().runsOneAtATime(key),
    latestKey: undefined,
    hold: (key, ms) => core().hold(key, ms),
  };
  const extension: Extension = {
    checks: {},
    ...additions,
    gatesFor: gatesOfKeys({ maxRetryAfter, learn, outage, isShared: settings.isShared }, core, journal),
    latestKey: () => settings.latestKey,
    recent: (key) => journal.recent(key),
    holdAsked: (key, ms) => journal.held(key, ms),
    configure(changes, apply) {
      if (countsRetries(transit.configure(changes, apply).retry)) settings.hasDefaultRetry = false;
    },
  };
  const queue: Queue = makeQueue({ retry: DEFAULT_RETRIES, ...rest }, extension);
  queue.configure({ maxTransit });
  return { queue, settings };
}
