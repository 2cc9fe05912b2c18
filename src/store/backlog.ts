import { SteadyMap } from '../collections/steady-map.js';
import { ONE_CALL } from '../policies/cost.js';
import type { Amounts } from '../policies/policy.js';
import type { Counts, TenantCounts } from '../task/counts.js';
import type { Spec } from '../task/spec.js';
import type { Caller, Task } from '../task/task.js';
import { Alarm, type Timer } from '../time/timer.js';
import { DelayedTasks } from './delayed-tasks.js';
import { KeptPlaces } from './kept-places.js';
import { MemoryStore } from './memory-store.js';
import { byHandle, type HandleIndex, type TaskIndex } from './task-index.js';
import type { TaskStore } from './task-store.js';
import { TenantStore } from './tenant-store.js';

/** What the backlog needs of its queue. */
export interface BacklogListener<Key extends Counts> {
  /** The task's delay is over, so it is to be moved. */
  due(task: Task<Key>): void;
  /** A user's store would not take a task that was already waiting. */
  refused(task: Task<Key>, error: unknown): void;
  keys(): Key[];
  fault(error: unknown): void;
}

const isTenant = (scope: Counts): scope is TenantCounts => 'tasks' in scope;

function reindex<T>(indexes: Map<string, TaskIndex<T>>, how: 'add' | 'remove', task: T): void {
  for (const index of indexes.values()) index[how](task);
}

/** All waiting work: the ready tasks in a store, the delayed and retrying ones by time, and the counts of both. */
export class Backlog<Key extends Counts> {
  /** The store, from the first task with a tenant on. */
  turns: TenantStore<Task<Key>> | undefined = undefined;
  #store: TaskStore<Task<Key>>;
  readonly #queue: Counts;
  readonly #timer: Timer;
  readonly #listener: BacklogListener<Key>;
  /** All that are out of the store or have a time to wait for, by key and together. */
  readonly #delayed = new SteadyMap<Key, DelayedTasks<Task<Key>>>();
  readonly #allDelayed = new DelayedTasks<Task<Key>>();
  readonly #kept = new KeptPlaces<Task<Key>>();
  /**
   * The indexes and the sums are dropped whenever the backlog empties. The sums are of what tasks cost beyond one call.
   */
  #indexes: Map<string, TaskIndex<Task<Key>>> | undefined;
  #sums: Map<string, number> | undefined;

  constructor(store: TaskStore<Task<Key>>, queue: Counts, timer: Timer, listener: BacklogListener<Key>) {
    this.#store = store;
    this.#queue = queue;
    this.#timer = timer;
    this.#listener = listener;
  }

  /** The task whose turn it is. Throws if a user's store does. */
  peek(): Task<Key> | undefined {
    return this.#queue.ready > 0 ? this.#store.peek() : undefined;
  }

  /** Moves the ready tasks to a store that knows of tenants. Throws if the present one is the user's. */
  useTenants(settings: { readonly fairBy: string }, isBlocked: (key: Key) => boolean): void {
    const old = this.#store;
    if (!(old instanceof MemoryStore)) throw new TypeError('A queue with a store of your own takes no tenant');
    const turns = new TenantStore<Task<Key>>(settings);
    this.#store = this.turns = turns;
    // The keys that are not blocked move in the order of their turns, which they keep.
    for (let task = old.peek(); task; task = old.peek()) {
      old.remove(task, true);
      turns.add(task);
    }
    for (const key of this.#listener.keys()) {
      for (const task of old.list(key.name)) turns.add(task);
      if (isBlocked(key)) turns.block(key.name);
    }
  }

  /** Adds a task that is ready now, or at `readyAt`. Throws, and adds nothing, if a user's store does. */
  add(task: Task<Key>, readyAt?: number): void {
    this.#place(task, readyAt);
    this.#count(task, 1);
    if (this.#indexes !== undefined) reindex(this.#indexes, 'add', task);
  }

  remove(task: Task<Key>, tookTurn: boolean): void {
    this.#displace(task, tookTurn);
    task.state = 'new';
    this.#count(task, -1);
    if (this.#indexes !== undefined) reindex(this.#indexes, 'remove', task);
    if (this.#queue.stats.size === 0) this.#indexes = this.#sums = undefined;
  }

  /** Puts a waiting task at the back of its line, now or at `readyAt`. If a user's store throws, it must be removed. */
  move(task: Task<Key>, readyAt?: number, priority = task.priority): void {
    this.#displace(task, false);
    task.state = 'delayed';
    // A side line keeps the order itself.
    if (task.extras?.sideLine) task.extras.place = undefined;
    if (priority !== task.priority) task.spec = { ...task.spec, priority };
    if (this.#indexes !== undefined) reindex(this.#indexes, 'add', task);
    this.#place(task, readyAt);
  }

  /** Gives a waiting task another spec of the same priority, as if it had never run. It keeps its place. */
  renew(task: Task<Key>, spec: Spec): void {
    if (this.#indexes !== undefined) reindex(this.#indexes, 'remove', task);
    this.#count(task, -1);
    task.spec = spec;
    Object.assign(task.extend(), { failures: 0, freeRetries: 0, lastError: undefined });
    this.#count(task, 1);
    if (this.#indexes !== undefined) reindex(this.#indexes, 'add', task);
  }

  /** Changes what a waiting task costs. It keeps its place. */
  setCost(task: Task<Key>, cost: Amounts): void {
    this.#count(task, -1);
    task.spec = { ...task.spec, cost };
    this.#count(task, 1);
  }

  /** Makes `peek` pass over a key or a tenant, or no longer. */
  setBlocked(key: Counts, isBlocked: boolean): void {
    try {
      if (isTenant(key)) this.turns?.blockTenant(key, isBlocked);
      else this.#store[isBlocked ? 'block' : 'unblock'](key.name);
    } catch (error) {
      this.#listener.fault(error);
    }
  }

  /** What the waiting tasks cost together. */
  total(unit: string): number {
    return (this.#sums?.get(unit) ?? 0) + (unit === 'calls' ? this.#queue.stats.size : 0);
  }

  /** The waiting tasks of one key or tenant, or of all. */
  tasks(key?: Key): Task<Key>[] {
    if (key && isTenant(key)) return [...(key.tasks as Set<Task<Key>>)];
    return (key ? [key] : this.#listener.keys()).flatMap((each) => {
      if (each.stats.size === 0) return [];
      const delayed = [...(this.#delayed.get(each)?.tasks ?? [])].filter(({ state }) => state === 'delayed');
      return [...this.#store.list(each.name), ...delayed];
    });
  }

  /** When the last delay or backoff of one key, or of all, ends. */
  lastDueAt(key?: Key): number {
    return (key ? this.#delayed.get(key) : this.#allDelayed)?.lastDueAt ?? 0;
  }

  /** The waiting callers with this promise or id. */
  find(handle: unknown): Caller<Key>[] {
    const by = typeof handle === 'object' ? 'promise' : 'id';
    return this.index(by, () => byHandle<Task<Key>>(by)).find(handle) as Caller<Key>[];
  }

  /** A caller has joined or left a waiting task. */
  indexCaller(caller: Caller, how: 'add' | 'remove'): void {
    for (const by of ['id', 'promise']) (this.#indexes?.get(by) as HandleIndex<Task> | undefined)?.change(caller, how);
  }

  /** Up to `most` of the next tasks, found by playing out the store's turns and then undoing them. */
  upcoming(most: number): Task<Key>[] {
    const tasks: Task<Key>[] = [];
    const undos: ((() => void) | undefined)[] = [];
    for (let task = this.peek(); task && tasks.length < most; task = this.peek()) {
      undos.push(this.turns?.charge(task));
      this.#store.remove(task, true);
      tasks.push(task);
    }
    for (const task of [...tasks].reverse()) {
      this.#store.add(task, true);
      undos.pop()?.();
    }
    return tasks;
  }

  /** The ready tasks that would get their turn before `probe`, in order. Tenants are taken to have a task each in turn. */
  ahead(probe: Task<Key>): Task<Key>[] {
    const others = this.#listener.keys().filter((key) => key !== probe.ofKey);
    const rounds = new Map<string, number>();
    const turns = [...others, probe.ofKey].flatMap((key) => {
      const tasks = [...this.#store.list(key.name)].filter((task) => task.priority >= probe.priority);
      if (key === probe.ofKey) tasks.push(probe);
      return tasks.map((task) => {
        const line = JSON.stringify([task.priority, this.turns ? task.spec.terms.tenant : key.name]);
        const round = rounds.get(line) ?? 0;
        rounds.set(line, round + 1);
        return { task, round };
      });
    });
    const order = turns.sort((a, b) => b.task.priority - a.task.priority || a.round - b.round).map(({ task }) => task);
    return order.slice(0, order.indexOf(probe));
  }

  /** The named index, kept up to date from now until the backlog empties. */
  index<Index extends TaskIndex<Task<Key>>>(name: string, create: () => Index): Index {
    let index = this.#indexes?.get(name) as Index | undefined;
    if (index) return index;
    index = create();
    if (this.#queue.stats.size === 0) return index;
    for (const task of this.tasks().sort((a, b) => a.since - b.since)) index.add(task);
    this.#indexes ??= new Map();
    this.#indexes.set(name, index);
    return index;
  }

  #place(task: Task<Key>, readyAt: number | undefined): void {
    if (task.extras?.place !== undefined) this.#keepPlace(task, readyAt);
    else if (readyAt !== undefined) this.#delay(task, readyAt);
    else {
      if (task.extras?.sideLine) this.#store.add(task, true, true);
      else this.#store.add(task);
      this.#countReady(task);
    }
  }

  #delay(task: Task<Key>, readyAt: number | undefined): void {
    const alarm = readyAt === undefined ? undefined : new Alarm(() => this.#listener.due(task));
    if (alarm) alarm.sortKey = readyAt as number;
    task.state = 'delayed';
    task.extend().due = alarm && this.#timer.set(alarm, alarm.sortKey);
    (this.#delayed.get(task.ofKey) ?? this.#delayed.add(task.ofKey, new DelayedTasks())).add(task);
    this.#allDelayed.add(task);
  }

  /** The earliest such retry waits out its backoff in the store, where it holds up the tasks behind it. */
  #keepPlace(task: Task<Key>, readyAt: number | undefined): void {
    const before = this.#kept.firstLike(task);
    this.#delay(task, readyAt);
    this.#kept.add(task);
    if (this.#kept.firstLike(task) !== task) return;
    this.#enterAtFront(task);
    if (before?.state !== 'ready') return;
    this.#leaveStore(before, false);
    before.state = 'delayed';
  }

  #displace(task: Task<Key>, tookTurn: boolean): void {
    if (task.state === 'ready') this.#leaveStore(task, tookTurn);
    if (task.extras !== undefined) this.#endDelay(task);
  }

  #endDelay(task: Task<Key>): void {
    if (task.state === 'ready' && !task.keepsPlace) return;
    const delayed = this.#delayed.get(task.ofKey);
    delayed?.delete(task);
    if (delayed?.tasks.size === 0) this.#delayed.delete(task.ofKey);
    this.#allDelayed.delete(task);
    this.#timer.cancel(task.extras?.due);
    if (!task.keepsPlace) return;
    this.#kept.delete(task);
    const next = this.#kept.firstLike(task);
    if (next?.state === 'delayed') this.#enterAtFront(next);
  }

  #countReady(task: Task<Key>): void {
    task.state = 'ready';
    task.ofKey.ready++;
    if (task.ofTenant !== undefined) task.ofTenant.ready++;
    this.#queue.ready++;
  }

  #enterAtFront(task: Task<Key>): void {
    try {
      this.#store.add(task, true, true);
      this.#countReady(task);
    } catch (error) {
      this.#listener.refused(task, error);
    }
  }

  #leaveStore(task: Task<Key>, tookTurn: boolean): void {
    task.ofKey.ready--;
    if (task.ofTenant !== undefined) task.ofTenant.ready--;
    this.#queue.ready--;
    try {
      this.#store.remove(task, tookTurn);
    } catch (error) {
      this.#listener.fault(error);
    }
  }

  #count(task: Task<Key>, sign: 1 | -1): void {
    const { ofKey, ofTenant, spec, extras } = task;
    if (ofTenant !== undefined) {
      ofTenant.tasks[sign > 0 ? 'add' : 'delete'](task);
      ofTenant.stats.size += sign;
    }
    if (extras?.failures) ofKey.retrying += sign;
    ofKey.stats.size += sign;
    this.#queue.stats.size += sign;
    if (spec.cost !== ONE_CALL) this.#sum(spec.cost, sign);
  }

  #sum(cost: Amounts, sign: 1 | -1): void {
    this.#sums ??= new Map();
    for (const [unit, amount] of Object.entries(cost)) {
      this.#sums.set(unit, (this.#sums.get(unit) ?? 0) + sign * (unit === 'calls' ? amount - 1 : amount));
    }
  }
}
