/** A task's cost in each unit. `calls` is always there. */
export type Amounts = Readonly<Record<string, number>>;

/** What a policy may read of the task that it is asked about. */
export interface PolicyTask {
  readonly cost: Amounts;
  readonly data: unknown;
}

/** How one attempt ended, for policies that learn. */
export interface Outcome {
  /** `overload` is a `RetryAfterError` or a run timeout. */
  result: 'success' | 'overload' | 'failure';
  /** What the attempt cost this policy. */
  amount: number;
  startedAt: number;
  /** Whether this policy has made a task wait since the outcome before. */
  limiting: boolean;
}

/**
 * A limit, as arithmetic. It owns no timer and reads no clock: every time is an argument, in `performance.now()` ms.
 * The queue asks all of a task's policies, and charges them all only if all say now. An amount of 0 is never asked for.
 */
export interface Policy {
  /** The part of a task's cost that it counts. Default `'calls'`. */
  readonly unit?: string;
  /** Count each task as 1, whatever its cost. */
  readonly perTask?: boolean;
  /**
   * The most that can ever fit at once; a larger cost is rejected with `CostError`. Leave it out if any amount may go
   * and later tasks pay for it: under `maxTransit`, such a policy has one call on its way at a time.
   */
  readonly capacity?: number;
  /** Keep this policy in the process, on a queue whose limits are `shared`. */
  readonly local?: boolean;
  /**
   * The ms until `amount` fits: 0 for now, or `Infinity` if only a release or a change can make it fit. Must change
   * nothing. Under `maxTransit`, `amount` includes the calls that are on their way and not yet charged.
   */
  waitFor(amount: number, now: number, task: PolicyTask): number;
  /** Spends `amount` at time `at`, even if it does not fit. Times never go backwards. Has `task` if there is a `release`. */
  charge(amount: number, at: number, task?: PolicyTask): void;
  /** Corrects the charge made at `chargedAt`. Without it, an increase is a new charge and a decrease is ignored. */
  adjust?(change: number, chargedAt: number, now: number): void;
  /** Gives a charge back when its attempt ends. A policy that has it limits what runs; `maxTransit` does not apply. */
  release?(amount: number, now: number, task: PolicyTask): void;
  /** When it will equal a new one if left alone. Without it, an idle key with this rate policy is never forgotten. */
  freshAt?(): number;
  /** An independent copy, on which `estimate` plays out the backlog. Without it, `estimate` asks about one task. */
  clone?(): Policy;
  /** Hears how each attempt ended. */
  observe?(outcome: Outcome, now: number): void;
  /** Called once, with a function to call after any change that a queue cannot foresee. */
  onChange?(wakeQueues: () => void): void;
}

/** A built-in policy. */
export interface AdjustablePolicy<Options> extends Policy {
  /** The current `limit` option. */
  readonly limit: number;
  /** How much could be spent right now. With `shared`, the state is outside the process and this does not see it. */
  remaining(): number;
  /** Changes options at once and wakes the queues that wait. History is kept, so there is no fresh burst. */
  update(options: Partial<Omit<Options, 'unit'>>): void;
}
