import type { Remote, RemoteHost, RemoteWait } from '../limits/remote.js';
import type { Key } from '../limits/scope.js';
import type { Policy } from '../policies/policy.js';
import type { Charge } from '../task/charge.js';
import type { Task } from '../task/task.js';
import { now } from '../time/clock.js';
import { Alarm } from '../time/timer.js';
import { type Answer, Batch } from './batch.js';
import { Catalog, type Limit } from './catalog.js';
import type { RunScript } from './client.js';
import { withDeadline } from './deadline.js';
import { SharedLimitsError } from './errors.js';
import { Grant, isSlot } from './grant.js';
import { LocalShare } from './local-share.js';
import { Outbox } from './outbox.js';
import { Refusals, sameCost } from './refusals.js';
import { UNKNOWN_FORMAT } from './script/index.js';

export type WhenDown = 'wait' | 'reject' | { share: number };

export interface RemoteSettings {
  run: RunScript;
  name: string;
  lease: number;
  timeout: number;
  whenDown: WhenDown;
}

const ASKING: RemoteWait = { by: 'shared', ms: Infinity, throttles: false };
const MOST_ASKS = 256;
/** The pauses between tries while Redis is down. */
const FIRST_PAUSE = 50;
const LONGEST_PAUSE = 1000;

/**
 * One queue's side of the shared limits. It has one round trip under way at a time, which carries all that has come up
 * since the last. Grants are for a key and a cost, not for a task, so tasks stay in the store and start in its order.
 */
export class RedisRemote implements Remote {
  readonly #host: RemoteHost;
  readonly #settings: RemoteSettings;
  readonly #catalog: Catalog;
  readonly #refusals: Refusals;
  readonly #outbox = new Outbox();
  readonly #leased = new Set<Grant>();
  readonly #share: LocalShare | undefined;
  readonly #renewal = new Alarm(() => this.#renew());
  readonly #nextTry = new Alarm(() => this.#send());
  /** Made at first use: some runtimes forbid random numbers at module scope. */
  #clientId: string | undefined;
  #lastGrant = 0;
  /** Only during the round that follows a reply. */
  #unclaimed = new Map<string | undefined, Grant[]>();
  /** Follows how many grants get used, since limits in this process may stop tasks that Redis would let through. */
  #askSize = 32;
  #wantsGrants = false;
  #sending: Promise<void> | undefined;
  #outage: { pause: number; tryAt: number } | undefined;

  constructor(host: RemoteHost, settings: RemoteSettings) {
    this.#host = host;
    this.#settings = settings;
    this.#catalog = new Catalog(settings.name, host.queue);
    this.#refusals = new Refusals(host);
    this.#share = typeof settings.whenDown === 'object' ? new LocalShare(settings.whenDown.share) : undefined;
  }

  mayGrant(task: Task<Key>, dueAt: number, at: number): boolean {
    const isRefused = task.ofKey.wait || this.#refusals.waitOf(task, at) || this.#refusals.isRefusedSince(task, dueAt);
    return this.#wantsGrants && !this.#isWaitingOut && !isRefused;
  }

  accept(policies: readonly Policy[], key?: string): void {
    this.#catalog.accept(policies, key);
  }

  claim(task: Task<Key>, at: number): Charge | RemoteWait {
    const grants = this.#unclaimed.get(task.key) ?? [];
    const index = grants.findIndex((grant) => at < grant.validUntil && sameCost(grant.cost, task.spec.cost));
    if (index >= 0) return grants.splice(index, 1)[0];
    // A batch may have grown or shrunk since it was asked for.
    const own = grants.findIndex((grant) => at < grant.validUntil && grant.task === task);
    if (own >= 0 && task.spec.hooks?.trim?.(grants[own].cost)) {
      const [grant] = grants.splice(own, 1);
      grant.correct(task.spec.cost, at);
      return grant;
    }
    const refusal = this.#refusals.waitOf(task, at);
    if (refusal) return refusal;
    this.#wantsGrants = true;
    this.#send();
    return this.#outage && this.#share ? this.#claimShare(this.#share, task, at) : ASKING;
  }

  knownWait(task: Task, at: number): RemoteWait | undefined {
    return this.#refusals.waitOf(task, at);
  }

  hold(key: string | undefined, ms: number): void {
    this.#outbox.hold(key, now() + ms);
    this.#send();
  }

  withdraw(key: Key): void {
    if (key.name !== undefined && this.#refusals.delete(key.name)) this.#outbox.leaving.add(key.name);
    if (this.#host.queue.ready === 0) {
      if (this.#refusals.delete(undefined)) this.#outbox.leaving.add(undefined);
      this.#host.timer.cancel(this.#nextTry);
    }
    if (!this.#outbox.isEmpty && !this.#outage) this.#send();
  }

  limitsChanged(): void {
    this.#refusals.liftAll();
  }

  async flushed(): Promise<void> {
    await this.#sending;
  }

  /** With `whenDown: 'reject'` every task gets a try of its own, so none is rejected on old news. */
  get #isWaitingOut(): boolean {
    return this.#outage !== undefined && this.#settings.whenDown !== 'reject';
  }

  #newGrant(task: Task, limits: Limit[]): Grant {
    this.#clientId ??= crypto.randomUUID().replaceAll('-', '').slice(0, 16);
    const id = `${this.#clientId}.${(++this.#lastGrant).toString(36)}`;
    return new Grant(id, task.key, task.spec.cost, limits, this.#grantChanged);
  }

  #claimShare(share: LocalShare, task: Task<Key>, at: number): Grant | RemoteWait {
    for (const scope of [task.ofKey, this.#host.queue]) {
      const wait = share.waitFor(this.#catalog.limitsOf(scope), task.spec, at);
      if (wait === 0) continue;
      // Not longer than the next pause, so that the task goes on prompting tries.
      const verdict = { why: wait < Infinity ? 'limit' : 'slot', wait, askIn: Math.min(wait, LONGEST_PAUSE) } as const;
      this.#refusals.asking();
      this.#refusals.add(scope === task.ofKey ? task.ofKey : undefined, task.spec.cost, verdict, at);
      return this.#refusals.waitOf(task, at) ?? ASKING;
    }
    const limits = this.#catalog.limitsOn(task.ofKey);
    const grant = this.#newGrant(task, limits.filter(isSlot));
    grant.isKnown = false;
    grant.standIns = share.charge(limits, task.spec, at);
    return grant;
  }

  readonly #grantChanged = (grant: Grant, freesRoom: boolean): void => {
    const { timer } = this.#host;
    if (grant.isLeased) this.#leased.add(grant);
    else this.#leased.delete(grant);
    if (this.#leased.size === 0) timer.cancel(this.#renewal);
    else if (this.#renewal.heapIndex < 0) timer.set(this.#renewal, now() + this.#settings.lease / 3);
    if (freesRoom) this.#refusals.roomFreed(grant.key);
    if (!grant.isKnown || grant.parts.length === 0) return;
    this.#outbox.grants.add(grant);
    this.#send();
  };

  #renew(): void {
    for (const grant of this.#leased) this.#outbox.grants.add(grant);
    this.#host.timer.set(this.#renewal, now() + this.#settings.lease / 3);
    this.#send();
  }

  /** Starts round trips, unless they are under way or Redis has only just failed. */
  #send(): void {
    if (this.#sending) return;
    const isTooSoon = this.#outage && now() < this.#outage.tryAt && (this.#isWaitingOut || !this.#wantsGrants);
    if (!isTooSoon) this.#sending = this.#sendAll();
    else if (this.#host.queue.stats.size > 0) this.#host.timer.set(this.#nextTry, this.#outage?.tryAt as number);
  }

  async #sendAll(): Promise<void> {
    // Lets the rest of this turn's pushes and releases into the first round trip.
    await undefined;
    while ((await this.#roundTrip()) && (this.#wantsGrants || !this.#outbox.isEmpty));
    this.#sending = undefined;
    // After a failure, the tasks that still wait ask for the next try.
    this.#host.wake();
  }

  async #roundTrip(): Promise<boolean> {
    const { run, lease, timeout } = this.#settings;
    const batch = new Batch(this.#catalog);
    const sentAt = now();
    this.#refusals.asking();
    const putBack = this.#outbox.emptyInto(batch, sentAt, lease);
    let answer: Answer;
    try {
      // A try during an outage may run long after it is given up, so it asks for nothing.
      if (this.#wantsGrants && !this.#isWaitingOut) this.#addAsks(batch);
      const { maxTransit } = this.#host.settings;
      const rateHold = 2 * timeout + (maxTransit < Infinity ? maxTransit : lease);
      const reply = run(batch.keys, batch.encode(this.#clientId ?? '', rateHold, lease));
      answer = batch.decode(await withDeadline(reply, timeout, this.#host.timer));
    } catch (error) {
      putBack();
      // They may have been granted all the same.
      for (const { grant } of batch.asks) grant.cancel(now());
      this.#failed(error);
      return false;
    }
    if (this.#outage) this.#recovered();
    this.#answered(answer, batch.asks.length, sentAt + timeout);
    return true;
  }

  #addAsks(batch: Batch): void {
    for (const task of this.#host.upcoming(this.#askSize)) {
      const grant = this.#newGrant(task, this.#catalog.limitsOn(task.ofKey));
      if (task.spec.hooks?.trim) grant.task = task;
      batch.ask(grant, task.ofKey, this.#host.queue, this.#refusals.pollOf(task.key), this.#refusals.pollOf(undefined));
    }
  }

  #answered({ granted, refusals }: Answer, asked: number, validUntil: number): void {
    for (const grant of granted) {
      grant.validUntil = validUntil;
      if (!this.#unclaimed.get(grant.key)?.push(grant)) this.#unclaimed.set(grant.key, [grant]);
      for (const key of [grant.key, undefined]) this.#refusals.delete(key);
    }
    for (const { grant, key, byQueue, ...verdict } of refusals) {
      // Its tasks may have been cancelled meanwhile.
      if ((byQueue ? this.#host.queue.stats.size : key.ready) === 0)
        this.#outbox.leaving.add(byQueue ? undefined : key.name);
      else this.#refusals.add(byQueue ? undefined : key, grant.cost, verdict, now());
    }
    this.#wantsGrants = false;
    this.#host.wake();
    const unused = [...this.#unclaimed.values()].flat();
    this.#unclaimed.clear();
    for (const grant of unused) grant.cancel(now());
    if (unused.length > 0) {
      this.#askSize = granted.length - unused.length + 1;
      this.#host.wake();
    } else if (asked === this.#askSize)
      this.#askSize = Math.min(MOST_ASKS, Math.max(8, 2 * granted.length, 2 * refusals.length));
  }

  #failed(cause: unknown): void {
    const { name, whenDown } = this.#settings;
    const reason = cause instanceof Error ? cause.message : String(cause);
    const isUnreadable = reason.includes(UNKNOWN_FORMAT);
    const error = new SharedLimitsError(`The shared limits ${JSON.stringify(name)} failed: ${reason}`, { cause });
    const isNews = !this.#outage;
    const pause = Math.min(2 * (this.#outage?.pause ?? FIRST_PAUSE / 2), LONGEST_PAUSE);
    const doomed = this.#wantsGrants && (isUnreadable || whenDown === 'reject');
    // State from a later release is no outage: going on without it would break the limit for the whole fleet.
    this.#outage = isUnreadable ? undefined : { pause, tryAt: now() + pause };
    this.#wantsGrants = false;
    if (isNews && this.#outage) this.#enterShare();
    if (doomed) this.#host.reject(error);
    if (isNews) this.#host.report(error);
  }

  /** What is running counts against the share too. */
  #enterShare(): void {
    for (const grant of this.#share ? this.#leased : []) {
      if (grant.standIns.length > 0 || !grant.holdsSlot) continue;
      const slots = grant.parts.map((part) => part.limit).filter(isSlot);
      grant.standIns = this.#share?.charge(slots, { cost: grant.cost, data: undefined }, now()) ?? [];
    }
  }

  #recovered(): void {
    this.#outage = undefined;
    this.#host.timer.cancel(this.#nextTry);
    this.#refusals.liftAll();
    // Redis may have lost the leases, or never have heard of them.
    for (const grant of this.#leased) this.#outbox.grants.add(grant);
  }
}
