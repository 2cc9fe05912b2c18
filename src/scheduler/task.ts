import type { Linked } from '../collections/list.js';
import { type Cost, ONE_CALL } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { StoredTask } from '../store/task-store.js';
import type { Alarm } from '../time/agenda.js';
import type { Attempt } from './attempt.js';
import type { Caller } from './caller.js';
import type { TaskInfo } from './events.js';
import type { Lane } from './lane.js';
import type { RetryRule } from './retry.js';
import type { Abortable } from './signals.js';

/** What a task's function gets. All four can be destructured. */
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

/**
 * How a task ends: a `call` or a `submit` when its function does, a `take` as soon as it starts, and a `permit` when
 * its holder says so.
 */
export type TaskKind = 'call' | 'submit' | 'take' | 'permit';

/** A task's options after checking. Tasks share one, so it is copied, never changed. */
export class Spec {
  kind: TaskKind = 'call';
  priority = 0;
  cost: Amounts = ONE_CALL;
  key: string | undefined = undefined;
  id: string | number | undefined = undefined;
  data: unknown = undefined;
  signal: AbortSignal | undefined = undefined;
  retry: RetryRule | undefined = undefined;
  timeout: number | undefined = undefined;
  maxWait: number | undefined = undefined;
  delay = 0;
  gap = 0;

  copy(): Spec {
    const copy = new Spec();
    copy.kind = this.kind;
    copy.priority = this.priority;
    copy.cost = this.cost;
    copy.key = this.key;
    copy.id = this.id;
    copy.data = this.data;
    copy.signal = this.signal;
    copy.retry = this.retry;
    copy.timeout = this.timeout;
    copy.maxWait = this.maxWait;
    copy.delay = this.delay;
    copy.gap = this.gap;
    return copy;
  }
}

/** What few tasks need, kept apart so that a plain waiting task stays small. */
export class Extras {
  /** How many attempts have failed. */
  failures = 0;
  /** How many of those have not used up a retry. */
  spared = 0;
  /** Ends a delay or a backoff. */
  due: Alarm | undefined = undefined;
  /** Ends `maxWait`. */
  deadline: Alarm | undefined = undefined;
  generatedId: string | undefined = undefined;
}

let lastId = 0;
let resolveOfLast: (value: unknown) => void;

function keepResolve(resolve: (value: unknown) => void): void {
  resolveOfLast = resolve;
}

export class Task implements StoredTask, Linked<Task>, Abortable {
  /** Links in the store while it is ready, and in the list of running tasks while it runs. */
  previous: Task | undefined = undefined;
  next: Task | undefined = undefined;
  /** An attempt while it runs. `new` also covers the moment between two places. */
  state: 'new' | 'delayed' | 'ready' | Attempt | 'settled' = 'new';
  readonly fn: (context: TaskContext) => unknown;
  spec: Spec;
  readonly lane: Lane;
  /** When it was pushed, or when its last attempt failed. */
  since: number;
  caller: Caller | undefined = undefined;
  extras: Extras | undefined = undefined;
  readonly promise: Promise<unknown> = new Promise(keepResolve);
  /** It rejects by resolving to a thenable: keeping `reject` too would add a closure to every task. */
  readonly resolve = resolveOfLast;

  constructor(fn: (context: TaskContext) => unknown, spec: Spec, lane: Lane, since: number) {
    this.fn = fn;
    this.spec = spec;
    this.lane = lane;
    this.since = since;
    // The module must not keep the last task's result alive.
    resolveOfLast = keepResolve as typeof resolveOfLast;
  }

  get priority(): number {
    return this.spec.priority;
  }

  get key(): string | undefined {
    return this.spec.key;
  }

  get data(): unknown {
    return this.spec.data;
  }

  get id(): string | number {
    if (this.spec.id !== undefined) return this.spec.id;
    const extras = this.extend();
    extras.generatedId ??= `paceline:${++lastId}`;
    return extras.generatedId;
  }

  get isWaiting(): boolean {
    return this.state === 'ready' || this.state === 'delayed';
  }

  /** Whether it is a `take` or a permit, whose work is done by the caller. */
  get isTurn(): boolean {
    return this.spec.kind === 'take' || this.spec.kind === 'permit';
  }

  get failures(): number {
    return this.extras?.failures ?? 0;
  }

  extend(): Extras {
    this.extras ??= new Extras();
    return this.extras;
  }

  info(): TaskInfo {
    const { key, data, priority, cost } = this.spec;
    return { id: this.id, key, data, priority, cost };
  }

  abort(reason: unknown): void {
    this.lane.owner.abort([this], reason);
  }
}
