import { ONE_CALL } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';

/** The `retry` option after checking. */
export interface RetryRule {
  retries?: number;
  delay?: number;
  factor?: number;
  maxDelay?: number;
  jitter?: boolean;
  when?: (error: unknown, attempt: number) => unknown;
}

/**
 * How a task ends: a `call` or a `submit` when its function does, a `take` as soon as it starts, and a `permit` when
 * its holder says so.
 */
export type TaskKind = 'call' | 'submit' | 'take' | 'permit';

/** What `batch`, paceline/http and paceline/bullmq attach to their tasks. */
export interface Hooks {
  /** What a task that has failed for good is to settle with instead. */
  lastWord?(error: unknown): { error: unknown } | { result: unknown };
  /** One result for each of the callers that have joined the task, where they cannot all use the same. */
  copies?(result: unknown, count: number): unknown[];
  /** Shrinks the waiting task to fit a cost that has been granted. False if it cannot. */
  trim?(granted: Amounts): boolean;
  /** It carries on work that was accepted earlier, so a closed queue takes it. */
  isMoved?: boolean;
  /** Whether the work goes back to where it came from after this error, so that it does not count as dropped. */
  isHandedBack?(error: unknown): boolean;
  /** Units that it uses itself, and that no limit need count. */
  ownUnits?: Amounts;
  /** What its key's policy knows it by. */
  trip?: object;
}

/** A task's options after checking. Tasks share one, so it is copied, never changed. */
export interface Spec {
  kind: TaskKind;
  /** Whether it is a `take` or a permit, whose work is done by the caller. */
  isTurn: boolean;
  priority: number;
  cost: Amounts;
  key: string | undefined;
  id: string | number | undefined;
  data: unknown;
  signal: AbortSignal | undefined;
  retry: RetryRule | undefined;
  timeout: number | undefined;
  maxWait: number | undefined;
  deadline: number | undefined;
  delay: number;
  gap: number;
  dedupe: string | undefined;
  hooks: Hooks | undefined;
}

/** Has every field, so that its copies all have one shape. */
export const PLAIN_CALL: Spec = {
  kind: 'call',
  isTurn: false,
  priority: 0,
  cost: ONE_CALL,
  key: undefined,
  id: undefined,
  data: undefined,
  signal: undefined,
  retry: undefined,
  timeout: undefined,
  maxWait: undefined,
  deadline: undefined,
  delay: 0,
  gap: 0,
  dedupe: undefined,
  hooks: undefined,
};

/** Where a push's options may have its hooks, out of the users' sight. */
export const HOOKS: unique symbol = /* @__PURE__ */ Symbol.for('paceline.hooks');
