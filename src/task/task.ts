import { show } from '../checks.js';
import type { Linked } from '../collections/list.js';
import type { AsyncContext } from '../platform.js';
import type { Cost } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Alarm } from '../time/timer.js';
import type { Counts, TenantCounts } from './counts.js';
import type { TaskInfo } from './events.js';
import type { SideLine } from './side-line.js';
import type { Spec } from './spec.js';

/** What a task's function gets. It can be destructured or spread. */
export interface TaskContext {
  /** Aborts when this attempt times out, or when the task's or the queue's signal aborts. */
  readonly signal: AbortSignal;
  /** Counts from 1. */
  readonly attempt: number;
  /** The ms that this attempt waited to start. */
  readonly waited: number;
  /** Corrects the charge, in the units that it names: less is refunded at once, and more becomes debt. */
  readonly setCost: (actual: Cost) => void;
}

/** What all parts may know of an attempt. */
export interface Run {
  /** Counts from 1. */
  readonly number: number;
  readonly waited: number;
  readonly startedAt: number;
  /** The key that it is charged to. */
  readonly ofKey: Counts;
}

/** What few tasks need, kept apart so that a plain waiting task stays small. */
export interface Extras {
  /** How many attempts have failed, and how many of those have not used up a retry. */
  failures: number;
  freeRetries: number;
  /** Ends a delay or a backoff. */
  due?: Alarm | undefined;
  /** If its retries keep its place: when it first started, among such tasks. */
  place?: number | undefined;
  maxWait?: Alarm;
  deadline?: Alarm;
  lastError?: unknown;
  /** The task has given out something that a retry would repeat. */
  isFinal?: boolean;
  generatedId?: string;
  /** The task is delayed for the server's sake, so a reset ends the delay. */
  waitsForServer?: boolean;
  /** The task has stepped out of its key's line into this side line, and comes back at the front. */
  sideLine?: SideLine<Task> | undefined;
  /** Set if several callers share the task. */
  group?: Group;
  /** Hears of the caller's rejection at once, and not in a later microtask. */
  onFailure?: ((error: unknown) => void) | undefined;
}

/** One who waits for a task, on terms of its own: a signal, a `maxWait` and a deadline. */
export interface Caller<Key extends Counts = Counts> {
  readonly task: Task<Key>;
  readonly spec: Spec;
  readonly since: number;
  readonly id: string | number;
  readonly extras: Extras | undefined;
  readonly asyncContext: AsyncContext | undefined;
  readonly promise: Promise<unknown>;
  readonly resolve: ((value: unknown) => void) | undefined;
  extend(): Extras;
  info(): TaskInfo;
}

/** The callers of a shared task, and what its owner decides for them. */
export interface Group {
  readonly callers: Set<Caller>;
  /** What each caller's promise is to resolve to, in their order. */
  divide(result: unknown): unknown[];
  ended(): void;
  /** The error for one caller of a task that has failed with this one. */
  errorFor?(caller: Caller, error: unknown): unknown;
  /** One caller has left, and others remain. */
  left?(caller: Caller): void;
  /** The task's attempt has failed. True if its callers have moved to a newer task, so that it is not to be retried. */
  handOver?(): boolean;
  /** One of the task's attempts has given up its slot. */
  freed?(attempt: Run): void;
  /** For a task that gathers callers: no more will come. */
  release?(): void;
  /** For a task that gathers callers: sheds some until its cost `fits`. False if it cannot. */
  trim?(fits: (cost: Amounts) => boolean): boolean;
}

let lastId = 0;

/** One push, from then until its promise settles. It is its own caller, unless it is shared. `Key` is its key's record. */
export class Task<Key extends Counts = Counts> implements Linked<Task<Key>>, Caller<Key> {
  /** Links in the store while it is ready, and in the list of running tasks while it runs. */
  previous: Task<Key> | undefined = undefined;
  next: Task<Key> | undefined = undefined;
  /** While it runs, its attempt. `new` also covers the moment between two places. */
  state: 'new' | 'delayed' | 'ready' | Run | 'settled' = 'new';
  readonly fn: (context: TaskContext) => unknown;
  spec: Spec;
  /** A pool's call is of its line while it waits, and of a key while it runs. */
  ofKey: Key;
  readonly ofTenant: (Key & TenantCounts) | undefined;
  /** When it was pushed, or when its last attempt failed. */
  since: number;
  asyncContext: AsyncContext | undefined = undefined;
  extras: Extras | undefined = undefined;
  /** What the caller has. It is chained to the function's own if the task starts at once and cannot end early. */
  promise!: Promise<unknown>;
  /** Undefined while the promise is chained. It rejects by resolving to a thenable, which spares keeping `reject`. */
  resolve: ((value: unknown) => void) | undefined = undefined;

  constructor(
    fn: (context: TaskContext) => unknown,
    spec: Spec,
    ofKey: Key,
    since: number,
    ofTenant?: Key & TenantCounts,
  ) {
    this.fn = fn;
    this.spec = spec;
    this.ofKey = ofKey;
    this.ofTenant = ofTenant;
    this.since = since;
    this.promise = undefined as never;
  }

  get task(): Task<Key> {
    return this;
  }

  get priority(): number {
    return this.spec.priority;
  }

  get key(): string | undefined {
    return this.ofKey.name;
  }

  get data(): unknown {
    return this.spec.data;
  }

  get id(): string | number {
    if (this.spec.terms.id !== undefined) return this.spec.terms.id;
    const extras = this.extend();
    extras.generatedId ??= `paceline:${++lastId}`;
    return extras.generatedId;
  }

  get attempt(): Run | undefined {
    return typeof this.state === 'object' ? this.state : undefined;
  }

  get isWaiting(): boolean {
    return this.state === 'ready' || this.state === 'delayed';
  }

  get failures(): number {
    return this.extras?.failures ?? 0;
  }

  /** Whether it only stands for a pool's call, in a question to one of the pool's keys. */
  get isStandIn(): boolean {
    return this.state === 'new' && this.spec.terms.line !== undefined;
  }

  /** Whether it is a retry that waits at the front of its line. */
  get keepsPlace(): boolean {
    return this.extras?.place !== undefined;
  }

  /** When a waiting task's delay or backoff ends, if it has one. */
  get dueAt(): number | undefined {
    return this.state === 'delayed' || this.keepsPlace ? this.extras?.due?.sortKey : undefined;
  }

  /** Makes it one that is settled through `resolve`, and gives the promise that follows that. */
  detach(): Promise<unknown> {
    if (this.resolve !== undefined) return this.promise;
    const promise = new Promise((resolve) => {
      this.resolve = resolve;
    });
    this.promise ??= promise;
    return promise;
  }

  extend(): Extras {
    this.extras ??= { failures: 0, freeRetries: 0 };
    return this.extras;
  }

  info(): TaskInfo {
    const { data, priority, cost, terms } = this.spec;
    return {
      id: this.id,
      key: this.ofKey === terms.line ? undefined : this.key,
      tenant: terms.tenant,
      data,
      priority,
      cost,
    };
  }
}

export function callersOf<Key extends Counts>(task: Task<Key>): Caller<Key>[] {
  const group = task.extras?.group;
  return group ? ([...group.callers] as Caller<Key>[]) : [task];
}

/** A shared task runs in the context of its first caller who has not left. */
export function followFirstCaller(task: Task): void {
  task.asyncContext = task.extras?.group?.callers.values().next().value?.asyncContext ?? task.asyncContext;
}

/** Rejects a promise that is resolved to it. A rejected promise would cost two calls of the host's rejection tracker. */
export function rejection(error: unknown): unknown {
  // biome-ignore lint/suspicious/noThenProperty: it is meant to be a thenable
  return { then: (_: unknown, reject: (error: unknown) => void) => reject(error) };
}

/** Names a task in an error's message. Its key and data may be secret. */
export function labelOf(task: Caller, queue: string | undefined): string {
  return `(${queue === undefined ? '' : `queue ${show(queue)}, `}task ${show(task.id)})`;
}

/** Says on an error of the queue's own how far its task has come. */
export function withProgress<Own extends Error>(error: Own, { attempt, failures, spec }: Task): Own {
  const mayBeApplied = spec.terms.hooks?.mayBeApplied?.();
  return Object.assign(
    error,
    { attempts: attempt?.number ?? failures },
    mayBeApplied !== undefined && { mayBeApplied },
  );
}
