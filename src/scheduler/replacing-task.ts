import type { Key } from '../limits/scope.js';
import type { Joiner } from '../task/joiner.js';
import { type Spec, withTerms } from '../task/spec.js';
import type { Caller, Run, Task, TaskContext } from '../task/task.js';
import { now } from '../time/clock.js';
import { OWN_TERMS, SharedTask, type Sharing, type SharingOperations } from './shared-task.js';

/** What a task whose function can be replaced asks of its queue besides. `renew` and `move` need a change around them. */
export interface ReplacingOperations extends SharingOperations {
  /** A waiting task goes on as a new one with this spec, and keeps its place. */
  renew(task: Task<Key>, spec: Spec): void;
  /** Puts a waiting task at the back of its line, now or at `readyAt`. */
  move(task: Task<Key>, readyAt?: number): void;
  /** Begins the caller's `maxWait`. */
  limitWait(caller: Caller<Key>): void;
}

/** A caller with work of its own. Once a newer caller's has begun, that is its `successor`, and its own must never run. */
export type Author = Joiner<Key> & { fn: Task['fn']; successor?: Author };

/** A shared task that does the work of its newest caller. That is the first among its callers. */
export class ReplacingTask extends SharedTask<Author> {
  readonly #queue: ReplacingOperations;
  #author!: Author;
  /** Whether it waits out of line for an older attempt to end. */
  #isHeld = false;

  constructor(queue: ReplacingOperations, fn: Task['fn'], spec: Spec, sharing: Sharing) {
    super(queue, fn, withTerms(spec, { signal: undefined }), { ...sharing, left: () => this.#followNewest() });
    this.#queue = queue;
  }

  get attempt(): Run | undefined {
    return this.task.attempt;
  }

  get isWaiting(): boolean {
    return this.task.isWaiting;
  }

  run(context: TaskContext): unknown {
    for (const caller of this.callers) caller.successor = this.#author;
    return this.#author.fn(context);
  }

  /** Pushes it for its first caller. */
  start(first: Author, isHeld: boolean): void {
    [this.#author, this.#isHeld] = [first, isHeld];
    if (isHeld) {
      this.add(first);
      this.#queue.park(this.task, true);
      if (this.isWaiting) this.#queue.limitWait(first);
    } else this.begin(first);
  }

  /** The caller's work takes the place of what waits. */
  replace(caller: Author, isHeld: boolean): void {
    const older = [...this.callers];
    this.callers.clear();
    this.add(caller);
    for (const each of older) this.callers.add(each);
    this.#followNewest();
    const delayedUntil = caller.since + caller.spec.terms.delay;
    const isPutOff = caller.spec.terms.delay > 0 && delayedUntil > (this.task.dueAt ?? 0);
    this.#isHeld ||= isHeld;
    if (this.#isHeld || isPutOff) this.#queue.move(this.task, this.#isHeld ? Infinity : delayedUntil);
    this.#queue.join(caller);
    if (this.#isHeld && this.callers.has(caller)) this.#queue.limitWait(caller);
  }

  /** The callers of an older task that has failed wait for this one instead. */
  takeCallersOf(older: ReplacingTask): void {
    for (const caller of older.callers) this.add(caller);
    older.callers.clear();
  }

  /** No older attempt runs any more. */
  release(): void {
    if (!this.#isHeld || !this.isWaiting) return;
    const { since, spec } = this.#author;
    const readyAt = since + spec.terms.delay;
    this.#isHeld = false;
    this.#queue.move(this.task, readyAt > now() ? readyAt : undefined);
  }

  /** If the newest caller has left before its work began, that of the one before takes its place again. */
  #followNewest(): void {
    const [newest] = this.callers;
    const author = this.isWaiting ? (newest.successor ?? newest) : this.#author;
    this.task.asyncContext = author.asyncContext;
    if (author === this.#author) return;
    this.#author = author;
    const spec = withTerms(author.spec, { ...OWN_TERMS, signal: undefined });
    this.#queue.renew(this.task, { ...spec, priority: this.task.priority });
  }
}
