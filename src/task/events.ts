import type { Amounts } from '../policies/policy.js';

/** A task, as listeners and overflow handlers see it. */
export interface TaskInfo {
  /** The task's `id` option, or a generated one. Either works with `cancel` and `setPriority`. */
  id: string | number;
  key: string | undefined;
  tenant: string | undefined;
  /** The task's `data` option. For a wrapped function, its arguments. */
  data: unknown;
  priority: number;
  cost: Amounts;
}

/** What every task event carries. */
export interface TaskEvent extends TaskInfo {
  /** The number of the latest attempt, from 1; 0 if there has been none. */
  attempt: number;
  /** The ms from the push, or from the failure of the attempt before, to this attempt's start or the task's end. */
  waited: number;
}

/** A task event at the end of an attempt. */
export interface FinishEvent extends TaskEvent {
  /** The ms that the attempt ran. */
  duration: number;
}

/** One limit, as `inspect` shows it. What does not apply, is infinite or is not known is absent. */
export interface LimitSnapshot {
  /** The policy's factory, such as `'slidingWindow'`; `'learned'` for paceline/http's; `'custom'` for your own. */
  kind: string;
  /** Of a learned limit: a `rate` or a `cap` on calls at once, found from refusals, or a `quota` that the server reports. */
  learned?: 'rate' | 'cap' | 'quota' | undefined;
  /** The server's name for a quota. */
  name?: string | undefined;
  unit: string;
  limit?: number | undefined;
  /** In ms. */
  interval?: number | undefined;
  burst?: number | undefined;
  /** What could be spent now. Of a shared limit, only `usage` knows it. */
  remaining?: number | undefined;
  /** The ms until all of it is back. `inspect` has it only for a reported quota. */
  resetMs?: number | undefined;
}

/** What a task waits for. */
export interface Blocker {
  /** `concurrency` is the queue's own cap, `delay` also a retry's backoff, `shared` the shared limits, and `plan` the look-up of `perTenant`. */
  reason: 'limit' | 'concurrency' | 'hold' | 'pause' | 'gap' | 'delay' | 'shared' | 'outage' | 'plan';
  /** For how long at least. Absent where that is not a matter of time. */
  ms?: number | undefined;
  limit?: LimitSnapshot | undefined;
  /** The key or the tenant, if the limit or hold is its own. */
  key?: string | undefined;
  tenant?: string | undefined;
}

/** One thing that has happened on an HTTP queue, or a run of its like. Of a run, the details are the latest. */
export interface Happening {
  type: 'refused' | 'learned' | 'hold' | 'down' | 'up';
  key?: string | undefined;
  /** When it first and last happened, in epoch ms. */
  at: number;
  lastAt: number;
  /** How often. */
  count: number;
  /** Of a refusal. */
  status?: number | undefined;
  retryAfterMs?: number | undefined;
  /** What was learned. */
  limit?: LimitSnapshot | undefined;
  /** The length of a hold, or of the outage that has ended. */
  ms?: number | undefined;
}

/** Each event's arguments. */
export interface QueueEvents {
  /** An idle queue got work. */
  busy: [];
  /** `maxQueued` or `maxQueuedCost` was reached. */
  full: [];
  /** The last waiting task left. */
  empty: [];
  /** Nothing waits or runs any more. */
  drain: [];
  /** A rate limit or a hold began to keep tasks from starting. */
  throttled: [event: { blockedBy: Blocker }];
  /** None does any longer. */
  unthrottled: [];
  /** A task could not start inside its push, and waits. */
  delayed: [event: TaskEvent];
  /** An attempt is about to run. */
  start: [event: TaskEvent];
  success: [event: FinishEvent & { result: unknown }];
  /** An attempt failed, and the next comes in `delay` ms at the soonest. */
  retry: [event: FinishEvent & { error: unknown; delay: number }];
  /** A task that has run was rejected. */
  failure: [event: FinishEvent & { error: unknown }];
  /** A task was rejected without having run. */
  dropped: [event: TaskEvent & { error: unknown }];
  /** In paceline/http, the server has refused a request. A `RetryAfterError` of your own has no `status`. */
  refused: [event: { key: string | undefined; status: number | undefined; retryAfterMs: number | undefined }];
  /** In paceline/http, a limit has been learned, or has changed. */
  learned: [event: { key: string | undefined; limit: LimitSnapshot }];
  /** In paceline/http, a key's server has gone down. `error` is the failure that showed it. */
  down: [event: { key: string | undefined; error: unknown }];
  /** A key's server is up again, after `duration` ms. */
  up: [event: { key: string | undefined; duration: number }];
  /** A listener, a policy or a back end failed. */
  error: [error: unknown];
}

/** Marks a listener that only watches, as metrics do. A failure that no other listener hears is still unhandled. */
export const ONLY_WATCHES: unique symbol = /* @__PURE__ */ Symbol.for('paceline.onlyWatches');
