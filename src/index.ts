export { CancelledError, CostError } from './errors.js';
export type { Wrapped } from './function-types.js';
export { createLimiter, type Limiter, type LimiterOptions, type LimitOptions } from './limiter/create-limiter.js';
export type { SharedLimits } from './limits/remote.js';
export { type AdaptiveOptions, adaptive } from './policies/adaptive.js';
export type { RateOptions } from './policies/built-in.js';
export { type CalendarWindowOptions, calendarWindow } from './policies/calendar-window.js';
export { type ConcurrencyOptions, concurrency } from './policies/concurrency.js';
export type { Cost } from './policies/cost.js';
export { type FixedWindowOptions, fixedWindow } from './policies/fixed-window.js';
export type { AdjustablePolicy, Outcome, Policy, PolicyTask } from './policies/policy.js';
export { slidingWindow } from './policies/sliding-window.js';
export { type SpacingOptions, spacing } from './policies/spacing.js';
export { type TokenBucketOptions, tokenBucket } from './policies/token-bucket.js';
export { weightedWindow } from './policies/weighted-window.js';
export { type Batched, type BatchOptions, batch } from './queue/batch.js';
export { fromCallback } from './queue/from-callback.js';
export { queues } from './queue/named-queues.js';
export { type Pool, type PoolContext, type PoolOptions, pool } from './queue/pool.js';
export { createQueue } from './queue/queue.js';
export type {
  LiveOptions,
  MapContext,
  MapOptions,
  Mapped,
  Permit,
  Queue,
  QueueOptions,
  QueueSnapshot,
  ReserveOptions,
  RetryOptions,
  Settled,
  TaskOptions,
  TaskStatus,
  TenantPlan,
  TurnOptions,
  WrapOptions,
} from './queue/types.js';
export { type StandaloneOptions, wrap } from './queue/wrap.js';
export type { StoredTask, TaskStore } from './store/task-store.js';
export type { QueueStats } from './task/counts.js';
export {
  DeadlineError,
  NoRetryError,
  QueueClosedError,
  QueueFullError,
  RetryAfterError,
  TimeoutError,
  UnavailableError,
  WaitTimeoutError,
} from './task/errors.js';
export type {
  Blocker,
  FinishEvent,
  Happening,
  LimitSnapshot,
  QueueEvents,
  TaskEvent,
  TaskInfo,
} from './task/events.js';
export type { OverflowHandler } from './task/settings.js';
export type { TaskContext } from './task/task.js';
export type { Duration } from './time/duration.js';
