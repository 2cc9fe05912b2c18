import type { Wait } from '../limits/answer.js';
import type { RemoteHost, ScopeId } from '../limits/remote.js';
import type { Key } from '../limits/scope.js';
import type { Amounts } from '../policies/policy.js';
import type { Task } from '../task/task.js';
import { now as present, until } from '../time/clock.js';
import { idOf } from './catalog.js';
import { pauseAfter } from './pauses.js';
import type { Refused } from './protocol.js';

/** Where the wait is not known, as for another process's slot, the store is asked at pauses that double between these.
 * A long wait stretches them further. */
const FIRST_POLL = 2;
export const LONGEST_POLL = 100;
/** Each refused key lengthens every key's pause by this many ms, so that the polls of all come to a steady few. */
const PAUSE_PER_KEY = 10;

interface RefusedAsk {
  at: number;
  /** When the first of the refusals in a row came. */
  since: number;
  /** When to ask again, and when the wait is expected to end. */
  until: number;
  endsAt: number;
  why: Refused['why'];
  cost: Amounts;
  /** The share of each limit that it had to leave unused. */
  share: number;
  /** The next pause, should the next wait not be known. */
  poll: number;
  /** Set for the refusal of a key or a tenant. */
  ofKey: Key | undefined;
  /** The store will say when the key's slot is free, so the pause may grow as more keys are refused. */
  isWatched: boolean;
}

export function sameCost(a: Amounts, b: Amounts): boolean {
  return a === b || Object.keys({ ...a, ...b }).every((unit) => a[unit] === b[unit]);
}

/** The latest refusal of each key and tenant, and of the queue (`undefined`). While it stands, the store is not asked again. */
export class Refusals {
  readonly #host: RemoteHost;
  readonly #byKey = new Map<ScopeId, RefusedAsk>();
  /** Where room was freed since the last question left. Its answer cannot know of that. */
  readonly #freed = new Set<ScopeId>();

  constructor(host: RemoteHost) {
    this.#host = host;
  }

  get hasKeys(): boolean {
    return this.#byKey.size > Number(this.#byKey.has(undefined));
  }

  /** The least pause between two polls of a key. Above 0, the store must be asked what has changed. */
  get leastPoll(): number {
    const pause = this.#byKey.size * PAUSE_PER_KEY;
    return pause > 4 * LONGEST_POLL ? pause : 0;
  }

  /** The least pause before the next question, where the wait is not known, and the longest for any wait. */
  readonly pausesOf = (key: ScopeId): { poll: number; silence: number } => {
    const { poll = FIRST_POLL, since = present() } = this.#byKey.get(key) ?? {};
    const { least, longest } = pauseAfter(present() - since);
    const ofMany = key === undefined ? 0 : this.leastPoll;
    return { poll: Math.max(poll, least, ofMany), silence: Math.max(longest, ofMany) };
  };

  /** `ofKey` is given if it is a key or a tenant that was refused. `isTold` is whether the store is being asked what has changed. */
  add(
    ofKey: Key | undefined,
    { cost, share }: Pick<RefusedAsk, 'cost' | 'share'>,
    { why, wait, askIn }: Omit<Refused, 'ask' | 'by'>,
    now: number,
    isTold = false,
  ): void {
    const id = ofKey && idOf(ofKey);
    const { poll: last = FIRST_POLL, since = now } = this.#byKey.get(id) ?? {};
    const poll = why === 'limit' || why === 'hold' ? FIRST_POLL : Math.min(2 * last, LONGEST_POLL);
    const isWatched = isTold && why === 'slot' && ofKey !== undefined;
    const times = { at: now, since, until: now + askIn, endsAt: now + wait };
    this.#byKey.set(id, { ...times, why, cost, share, poll, ofKey, isWatched });
    if (this.#freed.has(id)) this.lift(id);
    if (why !== 'hold') for (const budget of (ofKey ?? this.#host.queue).budgets) budget.limiting = true;
  }

  /** True if there was one, and so a place in the store's line. */
  delete(key: ScopeId): boolean {
    return this.#byKey.delete(key);
  }

  /** The refusal that stands for the task, if any. */
  waitOf(task: Task<Key>, now: number): Wait | undefined {
    const refusal =
      (task.ofTenant && this.#standing(task.ofTenant, task, now)) ??
      this.#standing(task.key, task, now) ??
      this.#standing(undefined, task, now);
    if (!refusal) return undefined;
    const throttles = refusal.why !== 'slot';
    const ms = throttles ? Math.max(refusal.endsAt, refusal.until) - now : Infinity;
    const by = refusal.why === 'hold' ? 'hold' : 'shared';
    return {
      is: 'wait',
      who: refusal.ofKey?.who ?? 'queue',
      by,
      ms,
      askIn: this.#nextAsk(refusal) - now,
      throttles,
      leavesReserve: refusal.share > 0,
    };
  }

  /** Whether the task's tenant, its key or the queue has been refused since `time`. */
  isRefusedSince(task: Task<Key>, time: number): boolean {
    return [task.ofTenant, task.key, undefined].some((key) => (this.#byKey.get(key)?.at ?? -Infinity) >= time);
  }

  /** A question leaves, with all the news so far. */
  asking(): void {
    this.#freed.clear();
  }

  /** A task of this key and tenant gave something back, so it is worth asking again. */
  roomFreed(...ids: ScopeId[]): void {
    for (const each of [...ids, undefined]) {
      this.#freed.add(each);
      this.lift(each);
    }
  }

  /** Only a reset can end a hold early. */
  lift(key: ScopeId, isReset = false): void {
    const refusal = this.#byKey.get(key);
    if (!refusal || (refusal.why === 'hold' && !isReset)) return;
    refusal.until = -Infinity;
    refusal.isWatched = false;
    if (refusal.ofKey) this.#host.askAgain(refusal.ofKey);
  }

  liftAll(): void {
    for (const key of this.#byKey.keys()) this.lift(key);
  }

  /** A key that was refused while few were takes the pause of the many that are refused now. */
  #nextAsk({ at, until, isWatched }: RefusedAsk): number {
    return isWatched ? Math.max(until, at + this.leastPoll) : until;
  }

  #standing(key: ScopeId, task: Task, now: number): RefusedAsk | undefined {
    const refusal = this.#byKey.get(key);
    const { cost } = task.spec;
    // A batch that has only grown would be refused again.
    const hasGrown =
      task.extras?.group?.trim &&
      refusal &&
      Object.keys(refusal.cost).every((unit) => cost[unit] >= refusal.cost[unit]);
    const needsAsMuch =
      refusal &&
      (hasGrown || sameCost(refusal.cost, cost)) &&
      this.#host.settings.shareToLeave(task.spec) >= refusal.share;
    const applies = refusal && (refusal.why === 'hold' || needsAsMuch);
    return applies && until(this.#nextAsk(refusal), now) > 0 ? refusal : undefined;
  }
}
