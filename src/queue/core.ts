import type { Policy } from '../policies/policy.js';
import type { QueueTask, Scheduler } from '../scheduler/scheduler.js';
import type { Settings } from '../task/settings.js';
import type { Spec } from '../task/spec.js';

export type TaskFn = QueueTask['fn'];

/** What paceline/http adds to a queue. */
export interface Extension {
  /** Checks for further task options, whose values are put among the spec's terms. */
  readonly checks: object;
  /** One more policy for each key, and for the tasks without one. `others` are all that apply beside it. */
  policyFor: ((others: readonly Policy[]) => Policy) | undefined;
  configured(changes: Partial<Settings>): void;
  /** What to run in place of a user's function. `source` is the same for all calls of one wrapped function. */
  prepare?(fn: TaskFn, spec: Spec, source: object | undefined): [TaskFn, Spec];
}

/** A push that can be ended from outside. */
export interface Pushed {
  readonly promise: Promise<unknown>;
  abort(reason: unknown): void;
}

/** What the helpers that live in files of their own get of a queue. */
export interface Core {
  readonly scheduler: Scheduler;
  readonly taskChecks: object;
  prepare(fn: TaskFn, spec: Spec, source: object | undefined): [TaskFn, Spec];
}

/** Where a queue keeps its core, for helpers that are functions and not methods. */
export const CORE: unique symbol = /* @__PURE__ */ Symbol.for('paceline.core');
