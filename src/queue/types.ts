import type { ArgumentsOf, IfResultIsKnown, Optional, SomeFunction, Wrapped } from '../function-types.js';
import type { SharedLimits } from '../limits/remote.js';
import type { Cost } from '../policies/cost.js';
import type { PolicyList } from '../policies/list.js';
import type { TaskStore } from '../store/task-store.js';
import type { QueueStats } from '../task/counts.js';
import type { Blocker, Happening, LimitSnapshot, QueueEvents, TaskInfo } from '../task/events.js';
import type { Overflow } from '../task/settings.js';
import type { TaskContext } from '../task/task.js';
import type { Duration } from '../time/duration.js';

/** How failed attempts are tried again. A task's options go over its queue's, one by one. */
export interface RetryOptions
  extends Optional<{
    /** Attempts after the first. Default 3. */
    retries: number;
    /** The pause before the first retry. Default 200 ms. A function gives each pause exactly, or nothing for the usual one. */
    delay: Duration | ((error: unknown, attempt: number) => Duration | undefined);
    /** A retry keeps its place: the tasks behind it in its key wait for it. Default false. */
    inOrder: boolean;
    /** What each further pause is multiplied by. Default 2. */
    factor: number;
    /** The longest pause. Default 150 times `delay`. */
    maxDelay: Duration;
    /** Take a random part, up to half, off each pause. Default true. */
    jitter: boolean;
    /** Whether to retry after this error of this attempt. A promise is awaited. Default: always. */
    when: (error: unknown, attempt: number) => boolean | PromiseLike<boolean>;
  }> {}

/** Keeps a part of every limit for urgent tasks. */
export interface ReserveOptions {
  /** The part that other tasks leave unused, from 0 to below 1. */
  share: number;
  /** Tasks of this priority or more are urgent. Default 1. */
  priority?: number | undefined;
}

/** What a tenant may have. */
export interface TenantPlan
  extends Optional<{
    /** Charged with the key's and the queue's, all or none. A tenant that waits on these holds up no other. */
    limits: PolicyList;
    /** The tenant's share of the turns, beside other tenants that have work. Default 1. */
    weight: number;
    /** The most of its tasks that may wait. A further one rejects with `QueueFullError`. */
    maxQueued: number;
  }> {}

/** The options that `configure` can change. */
export interface LiveOptions
  extends Optional<{
    /** Policies on all tasks. A task that waits on one of these keeps its turn. */
    limits: PolicyList;
    /** A cap on this queue's running tasks. Default `Infinity`. */
    concurrency: number;
    /** Makes the policies for a key. A key that waits on these holds up no other key. */
    perKey: (key: string) => PolicyList | null;
    /** Looks up a tenant's plan, once while the tenant is in use. `null` is no limit. */
    perTenant: (tenant: string) => TenantPlan | null | PromiseLike<TenantPlan | null>;
    /** The turn goes to the tenant that has had least of this unit for its weight. Default `'calls'`. */
    fairBy: string;
    /** Keeps a share of every limit for urgent tasks. */
    reserve: ReserveOptions;
    /** The longest that a call may take to reach the server. A charge counts from then, or its finish. Default 0. */
    maxTransit: Duration;
    /** A count of retries with exponential backoff, or the details. Default none. */
    retry: number | false | RetryOptions;
    /** The longest that one attempt may run before it fails with `TimeoutError`. */
    timeout: Duration;
    /** How long a timed-out or aborted function that has not returned keeps its slot. Default `'30s'`. */
    abortGrace: Duration;
    /** The longest wait for the first start, after any `delay`; then `WaitTimeoutError`. 0 means now or never. */
    maxWait: Duration;
    /** The longest from a push to the task's end, waits and retries included; then `DeadlineError`. */
    deadline: Duration;
    /** The most tasks that may wait. One that starts at once never counts, and a retry is never refused. */
    maxQueued: number;
    /** The most that the waiting tasks may cost together, in calls or by unit. */
    maxQueuedCost: Cost;
    /** What gives way at a bound. Default `'reject'`: the newcomer. */
    overflow: Overflow;
    /** Start no task until `resume()`. */
    paused: boolean;
    /** False runs tasks unlimited and uncharged. Default true. */
    enabled: boolean;
    /** Run every attempt in its caller's `AsyncLocalStorage` context. Default true. */
    keepContext: boolean;
    /** A label, for metrics and your own use. */
    name: string;
  }> {}

/** The options of `createQueue`. */
export interface QueueOptions
  extends LiveOptions,
    Optional<{
      /** On abort, all waiting, running and later tasks reject with its reason. */
      signal: AbortSignal;
      /** Another home for the ready tasks. */
      store: TaskStore;
      /** Keep the limits' state outside the process: see `sharedLimits` in `paceline/redis`, `/postgres`, `/sqlite` and `/shared`. */
      shared: SharedLimits;
    }> {}

/** The options of a turn without a function: `take`, `tryTake`, `acquire` and `estimate`. */
export interface TurnOptions
  extends Optional<{
    /** Higher goes first. Default 0. */
    priority: number;
    /** Default: one call. */
    cost: Cost;
    /** Tasks with one key share its `perKey` limits, and keys take turns. A number is the same key as its text. */
    key: string | number;
    /** Whose work it is. Tenants take turns, and each has its `perTenant` plan. Tasks without one are one tenant. */
    tenant: string | number;
    /** A handle for `cancel` and `setPriority`. */
    id: string | number;
    /** Your own, shown in events. */
    data: unknown;
    /** On abort, the task rejects with its reason. */
    signal: AbortSignal;
    /** Instead of the queue's. */
    maxWait: Duration;
    /** Instead of the queue's. For a turn, it bounds the wait. */
    deadline: Duration;
    /** The task starts no sooner than this after its push, and holds up nobody meanwhile. */
    delay: Duration;
    /** A pause between the finish of the tasks before it in its key and its start. Those behind it wait too. */
    gap: Duration;
  }> {}

/** The options of one task. */
export interface TaskOptions
  extends TurnOptions,
    Optional<{
      /** Over the queue's. */
      retry: number | false | RetryOptions;
      /** Instead of the queue's. */
      timeout: Duration;
      /** The push joins a waiting or running task with the same value, `key`, `tenant`, wrapped function and `this`. */
      dedupe: string | number;
      /** The push takes the place of such a waiting task, whose callers get its result. It never runs beside an older one. */
      replace: string | number;
    }> {}

type Derived = 'cost' | 'key' | 'tenant' | 'priority' | 'signal' | 'dedupe' | 'replace';

/** Task options, of which `cost`, `key`, `tenant`, `priority`, `signal`, `dedupe` and `replace` may be functions of a call's arguments. */
export type WrapOptions<Args extends unknown[]> = Omit<TaskOptions, Derived> & {
  [Name in Derived]?: TaskOptions[Name] | ((...args: Args) => TaskOptions[Name]);
};

/** Task options for each item of `map`, and how far it reads ahead. */
export type MapOptions<Item> = WrapOptions<[item: Item]> &
  Optional<{
    /** False yields results as they come. Default true. */
    ordered: boolean;
    /** The most items pulled and not yet yielded. Default: twice `concurrency`, at least 16; 128 without a cap. */
    ahead: number;
  }>;

/** What the function of a `map` gets beside its item. */
export interface MapContext extends TaskContext {
  /** The item's place in the source, from 0. */
  readonly index: number;
}

/** The results of a `map`: one by one in a `for await`, or awaited as an array. No work begins before one of the two. */
export type Mapped<Result> = AsyncGenerator<Result, void, undefined> &
  Pick<Promise<Result[]>, 'then' | 'catch' | 'finally'>;

/** How one item of a settled `map` ended. */
export type Settled<Item, Result> = { item: Item; index: number } & (
  | { status: 'fulfilled'; value: Result }
  | { status: 'rejected'; reason: unknown }
);

/** What `inspect` gives. It is safe for JSON: what is infinite or not known is absent. */
export interface QueueSnapshot extends QueueStats {
  name?: string | undefined;
  key?: string | undefined;
  tenant?: string | undefined;
  isPaused: boolean;
  concurrency?: number | undefined;
  /** The queue's limits, or the key's or tenant's own. */
  limits: LimitSnapshot[];
  /** What the next task waits for. */
  blockedBy?: Blocker | undefined;
  /** About how long until the waiting and running tasks have ended, by the limits and recent run times. */
  etaMs?: number | undefined;
  /** On an HTTP queue, the last 20 things that have happened, oldest first. */
  recent?: Happening[] | undefined;
}

/** A task, as `tasks` lists it. */
export interface TaskStatus extends TaskInfo {
  /** `delayed` is also a retry in its backoff. */
  state: 'running' | 'waiting' | 'delayed';
  /** The number of the latest attempt, from 1; 0 if there has been none. */
  attempt: number;
  /** How long it has been in that state. */
  ms: number;
}

/** The work of one task. */
export type TaskFunction<Result> = (context: TaskContext) => Result;

/** The results of `pushAll`, entry by entry. */
export type Results<Entries> = {
  -readonly [Index in keyof Entries]: ResultOf<Entries[Index]>;
};

type ResultOf<Entry> = Awaited<Entry extends (context: TaskContext) => infer Result ? Result : Entry>;

/** A turn that holds its slot until it is released. */
export interface Permit extends Disposable {
  /** The ms that it waited. */
  readonly waited: number;
  /** Gives the slot back, and corrects the charge if a cost is given. Later calls do nothing. */
  release(actualCost?: Cost): void;
}

type Stream<Item> = AsyncIterable<Item> | ReadableStream<Item>;
type Source<Item> = Stream<Item> | { readonly ok: boolean; readonly body: Stream<Item> | null };

/** A waiting task: the promise that its push returned, or its id. */
export type TaskHandle = Promise<unknown> | string | number;

/** Names one key. */
export interface KeyFilter {
  key?: string | number | null | undefined;
}

/** Names one key or one tenant. */
export interface Filter extends KeyFilter {
  tenant?: string | number | null | undefined;
}

/**
 * A rate-limited task queue. Any method may be called from a listener or a task. `More` is the further options that its
 * tasks take.
 */
export interface Queue<More = unknown> extends AsyncDisposable {
  /** The `name` option. */
  readonly name: string | undefined;
  /** How many tasks wait, the delayed too. */
  readonly size: number;
  /** How many tasks hold a slot. */
  readonly running: number;
  /** Whether `maxQueued` or `maxQueuedCost` is reached. */
  readonly isFull: boolean;
  /** Whether it waits for `resume()`. */
  readonly isPaused: boolean;

  /** Runs `fn` when the limits allow, inside this call if they do now, and gives its result. Never throws. */
  push<Result>(fn: TaskFunction<Result>, options?: TaskOptions & More): Promise<Awaited<Result>>;
  /** Pushes each entry, and gives the results in order. A promise is refused, and any other value is its own result. */
  pushAll<const Entries extends readonly (TaskFunction<unknown> | NonNullable<unknown> | null | undefined)[]>(
    entries: Entries,
    options?: TaskOptions & More,
  ): Promise<Results<Entries>>;
  /** Fire and forget. A failure goes to `failure` listeners, or is an unhandled rejection if there are none. */
  submit(fn: TaskFunction<unknown>, options?: TaskOptions & More): void;
  /** A function that pushes each call of `fn`, which gets the task's context before the call's arguments. */
  wrap<This, Args extends unknown[], Result>(
    fn: (this: This, context: TaskContext, ...args: Args) => Result,
    options: NoInfer<WrapOptions<Args>> & More & { context: true },
  ): (this: This, ...args: Args) => Promise<Awaited<Result>>;
  /** A function that pushes each call of `fn`, with its `this` and arguments. */
  wrap<Fn extends SomeFunction>(
    this: IfResultIsKnown<Fn>,
    fn: Fn,
    options?: WrapOptions<ArgumentsOf<Fn>> & More & { context?: false },
  ): Wrapped<Fn>;
  /** Wraps a synchronous function whose result is generic. */
  wrap<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options?: NoInfer<WrapOptions<Args>> & More & { context?: false },
  ): (this: This, ...args: Args) => Promise<Awaited<Result>>;
  /** Yields how `fn` of each item ended, and goes on after a failure. */
  map<Item, Result>(
    items: Iterable<Item> | AsyncIterable<Item>,
    fn: (item: Item, context: MapContext) => Result,
    options: MapOptions<NoInfer<Item>> & More & { settled: true },
  ): Mapped<Settled<Item, Awaited<Result>>>;
  /** Yields `fn` of each item, pulling a bounded way ahead. A failure or leaving the loop cancels the rest. */
  map<Item, Result>(
    items: Iterable<Item> | AsyncIterable<Item>,
    fn: (item: Item, context: MapContext) => Result,
    options?: MapOptions<NoInfer<Item>> & More & { settled?: false },
  ): Mapped<Awaited<Result>>;
  /**
   * Yields the items of the stream that `fn` opens. The task is pushed when iteration begins, and keeps its slot until
   * the stream ends, fails or is left. It is retried only before its first item, and `timeout` is for each item.
   */
  stream<Item>(
    fn: TaskFunction<Source<Item> | PromiseLike<Source<Item>>>,
    options?: Omit<TaskOptions, 'dedupe' | 'replace'> & More,
  ): AsyncIterableIterator<Item>;

  /** Waits for a turn, with nothing to release. Resolves to the ms waited. */
  take(options?: TurnOptions): Promise<number>;
  /** Takes a turn if one is free now, and never overtakes a waiting task. Throws on a `shared` queue. */
  tryTake(options?: TurnOptions): boolean;
  /** Waits for a turn that holds its slot until it is released. Works with `using`. */
  acquire(options?: TurnOptions): Promise<Permit>;
  /** The ms until such a task would start, by rate limits and the work ahead of it. Throws on a `shared` queue. */
  estimate(options?: TurnOptions): number;

  /** Rejects a waiting task, or all for which the function is true, with `CancelledError`. True if one was found. */
  cancel(task: TaskHandle | ((task: TaskStatus) => boolean)): boolean;
  /** Moves a waiting task to the back of another priority. True if one was found. */
  setPriority(task: TaskHandle, priority: number): boolean;
  /** Cancels all waiting tasks, or one key's or tenant's. Running ones finish, and the limits keep their history. */
  clear(filter?: Filter): void;
  /** Starts no more tasks until `resume()`. */
  pause(): void;
  /** Ends a pause. */
  resume(): void;
  /** Starts no task, or none of one key, for this long. Never shortens an earlier hold. */
  holdFor(duration: Duration, filter?: KeyFilter): void;
  /** Changes options, live. If one is bad, none changes. */
  configure(options: LiveOptions): void;
  /** What the queue's limits, or one key's or tenant's, have left and when all of it is back. Asks the `shared` database, and charges nothing. */
  usage(filter?: Filter): Promise<LimitSnapshot[]>;
  /** Forgets the charges, the hold and the lessons of the queue's own limits, or of one key or tenant. Running tasks keep their slots. */
  reset(filter?: Filter): Promise<void>;
  /** Of the rate limits in `unit` (default `'calls'`), the one with the longest interval now has this much left. */
  setRemaining(amount: number, options?: Filter & Optional<{ unit: string }>): Promise<void>;
  /** Refuses new tasks, ends a pause, finishes or cancels the waiting tasks, and resolves when none runs. */
  close(options?: { cancel?: boolean | undefined }): Promise<void>;

  /** Resolves when nothing waits or runs, and the `shared` limits have heard so. */
  whenDrained(): Promise<void>;
  /** Resolves when nothing waits. */
  whenEmpty(): Promise<void>;
  /** Resolves when nothing runs. After `pause()`, that is when the running tasks have ended. */
  whenNoneRunning(): Promise<void>;
  /** Resolves when one more task would fit the bounds. Push right after: the place is kept only briefly. */
  whenRoom(): Promise<void>;
  /** The counts of the queue, or of one key or tenant. Of those that have been forgotten, the last 1,000 keep theirs. */
  stats(filter?: Filter): QueueStats;
  /** The counts, the limits, what the next task waits for and an ETA, of the queue or of one key or tenant. At constant cost. */
  inspect(filter?: Filter): QueueSnapshot;
  /** The running and waiting tasks, of the queue or of one key or tenant. */
  tasks(filter?: Filter): TaskStatus[];

  /** Adds a listener. What it throws goes to `error`. */
  on<Name extends keyof QueueEvents>(event: Name, listener: (...args: QueueEvents[Name]) => void): this;
  /** Adds a listener for one time. */
  once<Name extends keyof QueueEvents>(event: Name, listener: (...args: QueueEvents[Name]) => void): this;
  /** Removes a listener. */
  off<Name extends keyof QueueEvents>(event: Name, listener: (...args: QueueEvents[Name]) => void): this;
}
