import { ONE_CALL } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Counts } from './counts.js';
import type { Failed, Sequel } from './sequel.js';

export const DEFAULT_RETRIES = 3;

/** The `retry` option after checking. */
export interface RetryRule {
  retries?: number;
  delay?: number | ((error: unknown, attempt: number) => unknown);
  inOrder?: boolean;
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
  /** Decides what follows a failed attempt, in place of the usual rule. */
  decide?(failed: Failed): Sequel;
  /** Whether the server may have applied a write of the task. */
  mayBeApplied?(): boolean;
  /** The ms that most recent calls like it took at least, or 0. */
  usualTime?(): number;
  /** Whether the work goes back to where it came from after this error, so that it does not count as dropped. */
  isHandedBack?(error: unknown): boolean;
  /** Units that it uses itself, and that no limit need count. */
  ownUnits?: Amounts;
  /** What its key's gates know it by. */
  call?: object;
}

/** The options that few tasks have. Each asks for more than a turn and a call. */
export interface Terms {
  readonly kind: TaskKind;
  /** Whether it is a `take` or a permit, whose work is done by the caller. */
  readonly isTurn: boolean;
  readonly id: string | number | undefined;
  readonly signal: AbortSignal | undefined;
  readonly retry: RetryRule | undefined;
  readonly timeout: number | undefined;
  readonly maxWait: number | undefined;
  readonly deadline: number | undefined;
  readonly delay: number;
  readonly gap: number;
  readonly tenant: string | undefined;
  readonly dedupe: string | undefined;
  readonly replace: string | undefined;
  /** Tells one wrapped function with one `this` from all others, whose `dedupe` and `replace` values mean other things. */
  readonly callee: string | undefined;
  readonly hooks: Hooks | undefined;
  /** Where a pool's call waits, in place of a key. */
  readonly line: Counts | undefined;
  /** A pool's calls with one such value prefer one key. */
  readonly sticky?: string | undefined;
}

/** A task's options after checking. Tasks share one, so it is copied, never changed. */
export interface Spec {
  priority: number;
  cost: Amounts;
  key: string | undefined;
  data: unknown;
  terms: Terms;
}

/** The items that a `map` has yet to push. */
export interface Upcoming {
  /** NaN if the source's length is not known. */
  count: number;
  /** The spec of its latest item, which stands for the rest. */
  spec: Spec | undefined;
  readonly hasOwnKeys: boolean;
  /** The most that it has under way. */
  ahead: number;
}

/** The terms of every task that has none, so that one comparison tells. */
export const NO_TERMS: Terms = {
  kind: 'call',
  isTurn: false,
  id: undefined,
  signal: undefined,
  retry: undefined,
  timeout: undefined,
  maxWait: undefined,
  deadline: undefined,
  delay: 0,
  gap: 0,
  tenant: undefined,
  dedupe: undefined,
  replace: undefined,
  callee: undefined,
  hooks: undefined,
  line: undefined,
};

export const PLAIN_CALL: Spec = { priority: 0, cost: ONE_CALL, key: undefined, data: undefined, terms: NO_TERMS };

/** Several times faster than a spread, in V8. */
export function copyOf({ priority, cost, key, data, terms }: Spec): Spec {
  return { priority, cost, key, data, terms };
}

export function withTerms(spec: Spec, changes: Partial<Terms>): Spec {
  return { ...spec, terms: { ...spec.terms, ...changes } };
}

/** Whether other pushes may come to share its task. */
export function isJoinable({ terms }: Spec): boolean {
  return terms.dedupe !== undefined || terms.replace !== undefined;
}

/** Puts a checked option on a spec that no task has yet. */
export function setOption(spec: Spec, name: string, value: unknown): void {
  if (!(name in spec)) spec.terms = { ...spec.terms };
  ((name in spec ? spec : spec.terms) as unknown as Record<string, unknown>)[name] = value;
}

/** Where a push's options may have its hooks, out of the users' sight. */
export const HOOKS: unique symbol = /* @__PURE__ */ Symbol.for('paceline.hooks');
