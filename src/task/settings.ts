import type { Amounts, Policy } from '../policies/policy.js';
import type { TaskInfo } from './events.js';
import { NO_TERMS, type RetryRule, type Spec, type Terms } from './spec.js';

/**
 * Picks what to drop when a newcomer takes the queue past a bound. `waiting` holds the other tasks, oldest first,
 * without retries. `drop` defaults to the newcomer and `error` to a `QueueFullError`.
 */
export type OverflowHandler = (
  newcomer: TaskInfo,
  waiting: TaskInfo[],
) => { drop?: TaskInfo | undefined; error?: unknown } | undefined;

/** What gives way at a bound: the newcomer, the oldest task, the newest of the lowest priority, or your own pick. */
export type Overflow = 'reject' | 'drop-oldest' | 'drop-lowest' | OverflowHandler;

/** The `perKey` option after checking, with the function that the user gave. */
export type PerKey = ((key: string) => readonly Policy[]) & { readonly source: object };

/** What `perTenant` gives, after checking. */
export interface Plan {
  limits?: readonly Policy[];
  weight?: number;
  maxQueued?: number;
}

/** The `reserve` option after checking. */
export interface Reserve {
  share: number;
  priority: number;
}

/** A queue's options after checking. One object for the queue's life: `configure` writes to it. */
export class Settings {
  name: string | undefined = undefined;
  limits: readonly Policy[] = [];
  perKey: PerKey | undefined = undefined;
  perTenant: ((tenant: string) => Plan | Promise<Plan>) | undefined = undefined;
  fairBy = 'calls';
  concurrency = Infinity;
  reserve: Reserve | undefined = undefined;
  maxTransit = 0;
  retry: RetryRule | undefined = undefined;
  timeout = Infinity;
  abortGrace = 30_000;
  maxWait = Infinity;
  deadline = Infinity;
  maxQueued = Infinity;
  maxQueuedCost: Amounts | undefined = undefined;
  overflow: Overflow = 'reject';
  paused = false;
  enabled = true;
  keepContext = true;
  signal: AbortSignal | undefined = undefined;
  // The fields below follow from the others, and are kept because every task asks.
  /** How many tasks may run now. */
  slots = Infinity;
  isBounded = false;
  /** The terms of a plain task. No task has them once the queue sets terms for all. */
  private plainTerms: Terms | undefined = NO_TERMS;

  /** Whether the task can only wait for its turn and run to its end: no signal, time limit or bound applies to it. */
  isPlain(spec: Spec): boolean {
    return spec.terms === this.plainTerms;
  }

  /** The share of each limit that the task must leave unused. */
  shareToLeave({ priority }: Spec): number {
    return this.reserve !== undefined && priority < this.reserve.priority ? this.reserve.share : 0;
  }

  /** Whether the task's retries keep its place in line. */
  keepsOrder({ terms }: Spec): boolean {
    return terms.retry?.inOrder ?? this.retry?.inOrder ?? false;
  }

  apply(changes: Partial<Options>): void {
    Object.assign(this, changes);
    this.slots = this.paused ? 0 : this.enabled ? this.concurrency : Infinity;
    this.isBounded = this.maxQueued < Infinity || this.maxQueuedCost !== undefined;
    const isTimed = Math.min(this.timeout, this.maxWait, this.deadline) < Infinity;
    const hasTerms = isTimed || this.isBounded || this.overflow !== 'reject' || this.signal || this.retry?.inOrder;
    this.plainTerms = hasTerms ? undefined : NO_TERMS;
  }
}

/** The settings that the user gives. */
export type Options = Omit<Settings, 'slots' | 'isBounded' | 'isPlain' | 'shareToLeave' | 'keepsOrder' | 'apply'>;
