/** Counts of tasks, for a queue or for one key. */
export interface QueueStats {
  /** Waiting now, the delayed too. */
  size: number;
  /** Holding a slot now. */
  running: number;
  succeeded: number;
  /** Rejected after running. */
  failed: number;
  /** Attempts that failed and were to be tried again. */
  retried: number;
  /** Rejected without running. */
  dropped: number;
}

export function noStats(): QueueStats {
  return { size: 0, running: 0, succeeded: 0, failed: 0, retried: 0, dropped: 0 };
}

/** What every part may count, for the queue or for one key. The tasks without a key count as one key. */
export interface Counts {
  /** The key. */
  readonly name: string | undefined;
  readonly stats: QueueStats;
  /** How many of the waiting tasks are not delayed. */
  ready: number;
  /** How many of the waiting tasks have had an attempt. Not kept for the whole queue. */
  retrying: number;
}

/** What every part may know of a tenant. */
export interface TenantCounts extends Counts {
  weight: number;
  maxQueued: number;
  /** False until its plan has been looked up, which `lookUp` is then busy with. */
  hasPlan: boolean;
  lookUp: Promise<void> | undefined;
  /** The tenant's waiting tasks, oldest first. */
  readonly tasks: Set<unknown>;
  /** The tenant's place among the tenants, which only the store reads. */
  seat: unknown;
}
