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

/** A task's options after checking. Tasks share one, so it is copied, never changed. */
export interface Spec {
  kind: TaskKind;
  priority: number;
  cost: Amounts;
  key: string | undefined;
  id: string | number | undefined;
  data: unknown;
  signal: AbortSignal | undefined;
  retry: RetryRule | undefined;
  timeout: number | undefined;
  maxWait: number | undefined;
  delay: number;
  gap: number;
}

/** Has every field, so that its copies all have one shape. */
export const PLAIN_CALL: Spec = {
  kind: 'call',
  priority: 0,
  cost: ONE_CALL,
  key: undefined,
  id: undefined,
  data: undefined,
  signal: undefined,
  retry: undefined,
  timeout: undefined,
  maxWait: undefined,
  delay: 0,
  gap: 0,
};
