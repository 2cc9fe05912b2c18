import type { Key } from '../limits/scope.js';
import type { Amounts } from '../policies/policy.js';
import type { Joiner } from '../task/joiner.js';
import type { Spec } from '../task/spec.js';
import { type Caller, followFirstCaller, type Task } from '../task/task.js';
import { SharedTask, type Sharing, type SharingOperations } from './shared-task.js';

/** What a task that gathers callers asks of its queue besides. */
export interface GatheringOperations extends SharingOperations {
  /** Puts a parked or delayed task in line. */
  release(task: Task<Key>): void;
  /** Whether a waiting task could cost this much and stay within the queue's bounds, and start no later if it is next. */
  mayCost(task: Task<Key>, cost: Amounts): boolean;
  /** The waiting task keeps its place. */
  setCost(task: Task<Key>, cost: Amounts): void;
  settle(caller: Caller<Key>, value: unknown): void;
}

/** A shared task to which each caller brings a part of the work, so that its cost changes while it waits. */
export class GatheringTask<Member extends Joiner<Key>> extends SharedTask<Member> {
  readonly #queue: GatheringOperations;

  constructor(queue: GatheringOperations, fn: Task['fn'], spec: Spec, sharing: Sharing) {
    super(queue, fn, spec, sharing);
    this.#queue = queue;
  }

  /** Whether it waits for its first attempt. */
  get isUnstarted(): boolean {
    return this.task.isWaiting && this.task.failures === 0;
  }

  /** As `begin`, but it waits out of line until `release`. */
  gather(first: Member): void {
    this.add(first);
    this.#queue.park(this.task, true);
  }

  /** Ends its gathering or its delay. */
  release(): void {
    if (this.task.state === 'delayed' && this.task.failures === 0) this.#queue.release(this.task);
  }

  /** Makes these its callers, which the queue has accepted for this task or another, and releases it. */
  regroup(callers: Member[], cost: Amounts): void {
    const { task } = this;
    task.asyncContext ??= callers[0].task.asyncContext;
    for (const caller of this.callers) this.#queue.index(caller, 'remove');
    this.callers.clear();
    for (const caller of callers) this.add(caller);
    if (task.state === 'new') this.#queue.park(task, false);
    this.setCost(cost);
    this.release();
  }

  /** Settles one caller while the task goes on. */
  answer(caller: Member, value: unknown): void {
    if (!this.callers.delete(caller)) return;
    followFirstCaller(this.task);
    this.#queue.settle(caller, value);
  }

  /** Only a waiting task's cost changes. */
  setCost(cost: Amounts): void {
    if (this.task.isWaiting && cost !== this.task.spec.cost) this.#queue.setCost(this.task, cost);
  }

  /** What the attempts after the running one cost. */
  setRetryCost(cost: Amounts): void {
    if (this.task.attempt) this.task.spec = { ...this.task.spec, cost };
  }

  mayCost(cost: Amounts): boolean {
    return cost === this.task.spec.cost || this.#queue.mayCost(this.task, cost);
  }
}
