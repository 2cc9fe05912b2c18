import type { Amounts } from '../policies/policy.js';
import { processWide } from '../process-wide.js';
import type { RetryPlan } from '../task/sequel.js';
import type { Spec } from '../task/spec.js';
import { Task } from '../task/task.js';
import { now, until } from '../time/clock.js';
import { type Answer, type Go, type Reject, rejectWith, type Wait, waitFor } from './answer.js';
import { SHAKY, UP } from './key-gates.js';
import type { Limits } from './limits.js';
import { Key, type Router, type Tenant } from './scope.js';
import { Spread } from './spread.js';

/** A key that has refused for too long to wait is passed over for this many ms, while another has not. */
const SPENT_FOR = 60_000;
const NO_ROOM = /* @__PURE__ */ waitFor('key', 'limit', Infinity, false);

/** Whether a key's wait for one call is sure to keep another waiting too, so that it need not be asked again. */
function holdsFor(wait: Wait | undefined, asked: Spec, other: Spec): boolean {
  const budget = wait?.budget;
  if (!budget?.builtIn || wait?.by !== 'limit') return false;
  return asked.priority === other.priority && budget.amountOf(asked.cost) === budget.amountOf(other.cost);
}

const levelOf = ({ health }: Key, { spec }: Task<Key>, at: number): number => health?.level(spec, at) ?? UP;

/** A stand-in for a pool's call, to ask one key about. */
function asTaskOf(key: Key, call: Task<Key>): Task<Key> {
  return new Task(call.fn, call.spec, key, call.since, call.ofTenant);
}

/**
 * The line in which a pool's calls wait. To the store it is one more key. When its turn comes, each of the pool's keys
 * is asked as if the call were its own, so that their limits, holds and wake-ups work as they do for any task.
 */
export class PoolLine extends Key implements Router {
  override readonly router = this;
  /** A pool's line has no policies to let go of. */
  override isForgotten = true;
  readonly #limits: Limits;
  /** In order, each with the time until which it counts as spent. */
  readonly #names = new Map<string, number>();
  /** The keys that have been asked. They are kept, and wake this line, for as long as calls wait. */
  readonly #asked = new Map<string, { key: Key; standIn: Task<Key> }>();
  /** For each call, the keys that have failed or refused it, and until when it keeps away from them. */
  readonly #avoided = new WeakMap<Task, Map<string, number>>();
  readonly #spread = new Spread();
  /** A copy of the spread, for choosing the keys of the calls that the shared limits are being asked about. */
  #planned: Spread | undefined;
  #first: Task<Key> | undefined;
  #chosen: Key | undefined;

  constructor(limits: Limits) {
    // No user's key has this name.
    super(`\0pool ${++processWide('pools', () => ({ last: 0 })).last}`);
    this.#limits = limits;
  }

  override get isOpen(): boolean {
    return false;
  }

  /** Throws, and adds nothing, if `perKey` does. Otherwise the calls that wait would be rejected for that. */
  add(name: string, weight: number | undefined): void {
    if (this.stats.size > 0) this.#withKey(name, () => {});
    if (!this.#names.has(name)) this.#names.set(name, 0);
    if (weight !== undefined) this.#spread.weights.set(name, weight);
    this.#limits.waiting.askAgain(this);
    this.#limits.listener.updated(undefined);
  }

  remove(name: string): void {
    if (!this.#names.delete(name)) return;
    this.#spread.forget(name);
    this.#letGo(name);
    this.#limits.waiting.askAgain(this);
    this.#limits.listener.updated(this);
  }

  open(spec: Spec, at: number, tenant: Tenant | undefined): Key {
    const [name] = this.#names.keys();
    // Opening one key finds a cost whose unit is mistyped.
    if (name !== undefined) this.#limits.keys.rest(this.#limits.open({ ...spec, key: name }, at, tenant));
    return this;
  }

  misfit(cost: Amounts): Error | undefined {
    let error = new Error('The pool has no key left');
    for (const name of this.#names.keys()) {
      const own = this.#withKey(name, (key) => this.#limits.misfit(key, cost));
      if (!own) return undefined;
      error = own;
    }
    return error;
  }

  /** Never nothing, since a call's key is chosen in a round. */
  waitOf(task: Task<Key>, at: number): Wait {
    const waits = this.#eachKey(
      task,
      (standIn) => this.#limits.waitOf(standIn, at) ?? this.#limits.remote?.knownWait(standIn, at),
    );
    const soonest = waits.reduce((a, b) => ((b?.ms ?? 0) < (a?.ms ?? 0) ? b : a), NO_ROOM);
    return soonest ?? NO_ROOM;
  }

  holdsEnd(task: Task<Key>, at: number): number {
    return Math.min(...this.#eachKey(task, (standIn) => this.#limits.holdEndsAt(standIn, at)));
  }

  ask(task: Task<Key>, at: number): Answer {
    const limits = this.#limits;
    const isNewFirst = task !== this.#first;
    if (isNewFirst) {
      for (const { key, standIn } of this.#asked.values())
        if (!holdsFor(key.wait, standIn.spec, task.spec)) limits.waiting.askAgain(key);
    }
    this.#first = task;
    this.#planned = undefined;
    const refused: Key[] = [];
    let stop: Wait | undefined;
    let rejection: Reject | undefined;
    let best: number | undefined;
    for (const key of this.#keysFor(task, at)) {
      // What keeps the key's own task may be a reserve that this call can use.
      if (isNewFirst && key.wait?.leavesReserve) limits.waiting.askAgain(key);
      const level = key.wait ? UP : levelOf(key, task, at);
      if (level > SHAKY)
        best ??= this.#eachKey(task, ({ ofKey }) => levelOf(ofKey, task, at)).reduce((a, b) => Math.min(a, b));
      const answer = key.wait ?? limits.ask(this.#standIn(task, key), at, level > Math.max(SHAKY, best ?? UP));
      if (answer.is === 'go') return this.#choose(key, task, answer);
      // Another key may be due for a probe.
      if (answer.is === 'reject') rejection = answer;
      else refused.push(key);
      if (answer.is === 'wait' && answer.who === 'tenant') return answer;
      if (answer.is !== 'wait' || answer.who !== 'queue') continue;
      // While the store is asked about one key, it may have granted another.
      if (!limits.remote) return answer;
      stop = answer;
    }
    if (rejection && refused.every(({ wait }) => wait?.by === 'outage')) return rejection;
    return stop ?? this.#wait(task, refused, at);
  }

  take(): Key {
    const key = this.#chosen as Key;
    this.#chosen = undefined;
    return key;
  }

  standInFor(task: Task<Key>): Task<Key> | undefined {
    this.#planned ??= new Spread().follow(this.#spread);
    for (const key of this.#keysFor(task, now(), this.#planned)) {
      if (key.wait) continue;
      this.#planned.took(key.name as string, task.spec.terms.sticky);
      return asTaskOf(key, task);
    }
    return undefined;
  }

  replan(task: Task<Key>, plan: RetryPlan): void {
    const { retry, fault } = plan.sequel;
    // A hold keeps it away for as long as it need be.
    if (!plan.holds || retry === 'other key')
      this.#avoid(task, retry === 'other key' ? Infinity : fault ? plan.delay : 0);
    if (fault) plan.delay = 0;
  }

  hasOtherKey(task: Task<Key>): boolean {
    return this.#eachKey(task, ({ ofKey }) => ofKey !== task.ofKey).includes(true);
  }

  hasUntriedKey(task: Task<Key>): boolean {
    const tried = this.#avoided.get(task);
    return !tried?.has(task.key as string) && this.#names.size > (tried?.size ?? 0) + 1;
  }

  setSpent(name: string): void {
    if (this.#names.has(name)) this.#names.set(name, now() + SPENT_FOR);
  }

  tasksChanged(): void {
    const { keys } = this.#limits;
    if (this.stats.size > 0) keys.lines.add(this);
    else keys.lines.delete(this);
    if (this.ready > 0) return;
    this.#first = undefined;
    for (const name of this.#asked.keys()) this.#letGo(name);
  }

  /** The task's present key is not to get it again for so many ms. */
  #avoid(task: Task<Key>, ms: number): void {
    const avoided = this.#avoided.get(task) ?? new Map<string, number>();
    const name = task.key as string;
    if (avoided.get(name) !== Infinity) this.#avoided.set(task, avoided.set(name, now() + ms));
  }

  /** The keys to try for the call now, in order. */
  #namesFor(task: Task<Key>, at: number, spread: Spread): string[] {
    const avoided = this.#avoided.get(task);
    const left = [...this.#names].filter(([name]) => avoided?.get(name) !== Infinity);
    const unspent = left.filter(([, spentUntil]) => spentUntil <= at || spentUntil > at + SPENT_FOR);
    const fits = unspent.length < left.length && unspent.some(([name]) => this.#keep(name, task));
    const names = spread.order(
      (fits ? unspent : left).map(([name]) => name),
      task.spec.terms.sticky,
    );
    if (!avoided) return names;
    // The keys that have not failed the call come first, and then the one that did so longest ago.
    const freeAt = (name: string): number => avoided.get(name) ?? -1;
    return names.filter((name) => until(freeAt(name), at) === 0).sort((a, b) => freeAt(a) - freeAt(b));
  }

  /** The keys to try for a call, with those that fail many calls last. A key is opened only when its turn comes. */
  *#keysFor(task: Task<Key>, at: number, spread = this.#spread): Generator<Key> {
    const shaky: Key[] = [];
    for (const name of this.#namesFor(task, at, spread)) {
      const key = this.#keep(name, task);
      if (key && levelOf(key, task, at) === SHAKY) shaky.push(key);
      else if (key) yield key;
    }
    yield* shaky;
  }

  /** No key can start the call. */
  #wait(task: Task<Key>, refused: Key[], at: number): Answer {
    const limits = this.#limits;
    // Asking one key may have freed another.
    if (refused.some((key) => !key.wait)) return waitFor('key', 'limit', 0);
    const ends = refused.map((key) => key.wait?.endsAt as number);
    const pauses = [...(this.#avoided.get(task)?.values() ?? [])].filter(
      (time) => time < Infinity && until(time, at) > 0,
    );
    // The calls behind it may use the keys that it avoids, so it waits out of line.
    if (pauses.length > 0) {
      const time = Math.min(...pauses, ...ends.filter((end) => until(end, at) > 0));
      return waitFor(limits.keepsOrder(task) ? 'key' : 'task', 'delay', time - at, false);
    }
    const [first] = refused.map(({ wait }) => wait as Wait);
    // Every key holds this call in particular, and may take those behind it.
    if (first && refused.every(({ wait }) => wait?.lineFor) && !limits.keepsOrder(task))
      return { ...first, ms: ends.reduce((a, b) => Math.min(a, b)) - at };
    if (refused.length === 0) return rejectWith(this.misfit(task.spec.cost) ?? task.extras?.lastError);
    const isAllHeld = refused.length === this.#names.size && refused.every((key) => key.wait?.by === 'hold');
    if (isAllHeld) limits.listener.held(this, Math.min(...ends));
    return NO_ROOM;
  }

  /**
   * Gives the call to the key. The answer is not the shared `GO`, so no later gate is asked: the key has passed them
   * already.
   */
  #choose(key: Key, { spec }: Task<Key>, { grant }: Go): Answer {
    this.#spread.took(key.name as string, spec.terms.sticky);
    this.#chosen = key;
    // The key's own tasks, and other pools, are woken before this one next time.
    key.hadTurn = false;
    key.guests?.delete(this);
    key.guests?.add(this);
    return { is: 'go', grant };
  }

  /** The key, kept from now on. Undefined if the call's cost could never fit it. */
  #keep(name: string, task: Task<Key>): Key | undefined {
    let key = this.#asked.get(name)?.key;
    if (!key) {
      key = this.#limits.keys.open(name, now());
      key.guests = (key.guests ?? new Set()).add(this);
      this.#asked.set(name, { key, standIn: task });
      this.#limits.tasksChanged(key);
    }
    return this.#limits.misfit(key, task.spec.cost) ? undefined : key;
  }

  /** The call as a task of the key, which is remembered as the one that the key was last asked about. */
  #standIn(task: Task<Key>, key: Key): Task<Key> {
    const standIn = asTaskOf(key, task);
    this.#asked.set(key.name as string, { key, standIn });
    return standIn;
  }

  #letGo(name: string): void {
    const { key, standIn } = this.#asked.get(name) ?? {};
    if (!key) return;
    this.#asked.delete(name);
    if (key.guests?.delete(this) && key.guests.size === 0) key.guests = undefined;
    this.#limits.tasksChanged(key, standIn);
    if (key !== this.#chosen) this.#limits.keys.rest(key);
  }

  /** Looks at each key that could ever run the call. */
  #eachKey<Result>(task: Task<Key>, look: (standIn: Task<Key>) => Result): Result[] {
    const avoided = this.#avoided.get(task);
    const lookAt = (key: Key): Result[] =>
      this.#limits.misfit(key, task.spec.cost) ? [] : [look(asTaskOf(key, task))];
    return [...this.#names.keys()].flatMap((name) =>
      avoided?.get(name) === Infinity ? [] : this.#withKey(name, lookAt),
    );
  }

  #withKey<Result>(name: string, look: (key: Key) => Result): Result {
    const { keys } = this.#limits;
    const key = keys.open(name, now());
    try {
      return look(key);
    } finally {
      keys.rest(key);
    }
  }
}
