import type { Key } from '../limits/scope.js';
import type { Joiner } from '../task/joiner.js';
import { type Spec, withTerms } from '../task/spec.js';
import type { Group } from '../task/task.js';
import type { QueueTask, Scheduler } from './scheduler.js';

/** How the owner of a shared task deals with its callers. */
export type Sharing = Omit<Group, 'callers'>;

/** One task with several callers. Its owner decides who joins it, and the scheduler holds each to its own terms. */
export class SharedTask<Member extends Joiner<Key> = Joiner<Key>> {
  readonly callers = new Set<Member>();
  protected readonly scheduler: Scheduler;
  protected readonly task: QueueTask;

  /** Throws as `Scheduler.create` does. */
  constructor(scheduler: Scheduler, fn: QueueTask['fn'], spec: Spec, sharing: Sharing) {
    this.scheduler = scheduler;
    this.task = scheduler.create(fn, withTerms(spec, { kind: 'call', maxWait: Infinity, deadline: Infinity }));
    this.task.extend().group = { ...sharing, callers: this.callers };
    this.task.detach();
  }

  get isOver(): boolean {
    return this.task.state === 'settled';
  }

  /** Pushes it for its first caller. */
  begin(first: Member): void {
    this.add(first);
    this.scheduler.admit(this.task);
  }

  /** Adds a caller, which may raise the task's priority. */
  join(caller: Member): void {
    const { scheduler, task } = this;
    const { priority } = caller.spec;
    scheduler.loop.change(() => {
      this.add(caller);
      scheduler.join(caller);
      if (this.callers.has(caller) && priority > task.priority) scheduler.setPriority([task], priority);
    });
  }

  protected add(caller: Member): void {
    caller.task = this.task;
    this.callers.add(caller);
    if (this.task.isWaiting) this.scheduler.backlog.indexCaller(caller, 'add');
  }
}
