import { type Answer, type Wait, waitFor } from '../limits/answer.js';
import type { Balance } from '../limits/balance.js';
import type { Budget } from '../limits/budget.js';
import type { Remote, RemoteHost, ScopeId } from '../limits/remote.js';
import { type Key, type Scope, scopesOf } from '../limits/scope.js';
import { randomId } from '../platform.js';
import type { Policy } from '../policies/policy.js';
import type { Task } from '../task/task.js';
import { now } from '../time/clock.js';
import { Alarm } from '../time/timer.js';
import { balanceOf } from './balance.js';
import { Catalog, idOf, type Limit } from './catalog.js';
import { failureOf, isOfClosedHandle } from './errors.js';
import { Grant, isSlot } from './grant.js';
import { FirstWaits, trimTo } from './growing-tasks.js';
import { HoldChecks } from './hold-checks.js';
import { Leases } from './leases.js';
import { Link, type LinkSettings } from './link.js';
import { LocalShare } from './local-share.js';
import { holdNamesOf, NamedHolds, namedKey } from './named-holds.js';
import { Outbox } from './outbox.js';
import { pauseAfter } from './pauses.js';
import { GRACE, LONGEST_SILENCE, type Reply, type Request } from './protocol.js';
import { LONGEST_POLL, Refusals, sameCost } from './refusals.js';
import { type Granting, RoundTrip } from './round-trip.js';

export interface RemoteSettings extends LinkSettings {
  name: string;
}

const ASKING = waitFor('queue', 'shared', Infinity, false);
const MOST_ASKS = 256;
/** Where costs are being corrected, another process's refund may end any wait early, so it is asked about this often. */
const RECHECK = 500;
/** A link that is quicker than this many ms gains nothing from grants that are made ahead. */
const SLOW_LINK = 5;
/** The pauses between tries while the store is down. */
const FIRST_PAUSE = 50;
const LONGEST_PAUSE = 1000;
/** One late answer or failure may be a stall. So many in a row are not. */
const IN_A_ROW = 3;

/** A pool's call is asked about as a task of the key that is to be tried next, if there is one. */
function withKey(task: Task<Key>): Task<Key> | [] {
  return task.ofKey.router ? (task.ofKey.router.standInFor(task) ?? []) : task;
}

/**
 * One queue's side of the shared limits. It has one round trip under way at a time, which carries all that has come up
 * since the last. Grants are for a key, a tenant and a cost, not for a task, so tasks stay in the backlog and start in its order.
 */
export class SharedRemote implements Remote {
  readonly #host: RemoteHost;
  readonly #settings: RemoteSettings;
  readonly #catalog: Catalog;
  readonly #refusals: Refusals;
  readonly #outbox = new Outbox();
  readonly #holdChecks = new HoldChecks(
    async (scope) => (await this.#inquire(scope, [])).holds?.at(-1) === 0 && !this.#outbox.hasHold(scope.name),
    (scope) => this.#host.lift(scope),
  );
  readonly #firstWaits = new FirstWaits();
  readonly #link: Link;
  readonly #leases: Leases;
  readonly #share: LocalShare | undefined;
  readonly #nextTry = new Alarm(() => this.#send());
  readonly #nextLook = new Alarm(() => this.#send());
  /** The store's time of the last answer, while so many keys wait that it is asked which of them have gained room. */
  #lookedAt: string | undefined;
  /** When that question last found any. */
  #lastNews = 0;
  #lateAnswers = 0;
  #openQueries = 0;
  #tripsBegun = 0;
  #trip: Promise<boolean> | undefined;
  /** Made at first use: some runtimes forbid random numbers at module scope. */
  #clientId: string | undefined;
  #lastGrant = 0;
  readonly #trips = { number: 0, answered: 0 };
  /** The grants of a reply that no task has claimed yet. They are kept only for the round that follows the reply. */
  #unclaimed = new Map<string | undefined, Grant[]>();
  /** Follows how many grants get used, since limits in this process may stop tasks that the store would let through. */
  #askSize = 32;
  #wantsGrants = false;
  #sending: Promise<void> | undefined;
  #outage: { since: number; pause: number; tryAt: number } | undefined;

  constructor(host: RemoteHost, settings: RemoteSettings) {
    this.#host = host;
    this.#settings = settings;
    this.#catalog = new Catalog(settings.name, host.queue);
    this.#refusals = new Refusals(host);
    this.#link = new Link(settings, host.timer);
    this.#leases = new Leases(host.timer, settings.lease / 3, () => {
      this.#renewLeases();
      this.#send();
    });
    this.#share = typeof settings.whenDown === 'object' ? new LocalShare(settings.whenDown.share) : undefined;
  }

  mayGrant(task: Task<Key>, dueAt: number, at: number): boolean {
    const isRefused =
      task.ofKey.wait ||
      task.ofTenant?.wait ||
      this.#refusals.waitOf(task, at) ||
      this.#refusals.isRefusedSince(task, dueAt);
    return this.#wantsGrants && !this.#isWaitingOut && !isRefused;
  }

  accept(policies: readonly Policy[], owner?: ScopeId): void {
    this.#catalog.accept(policies, owner);
  }

  claim(task: Task<Key>, at: number): Answer {
    const grants = this.#unclaimed.get(task.key) ?? [];
    const share = this.#host.settings.shareToLeave(task.spec);
    const tenant = this.#catalog.tenantOf(task);
    const isUsable = (grant: Grant): boolean =>
      at < grant.validUntil && grant.share >= share && grant.tenant === tenant;
    const index = grants.findIndex((grant) => isUsable(grant) && sameCost(grant.cost, task.spec.cost));
    if (index >= 0) return { is: 'go', grant: grants.splice(index, 1)[0] };
    // A batch may have grown or shrunk since it was asked for.
    const own = grants.findIndex((grant) => isUsable(grant) && grant.task === task);
    if (own >= 0 && trimTo(task, grants[own].cost) && task.isWaiting) {
      const [grant] = grants.splice(own, 1);
      grant.correct(task.spec.cost, at);
      return { is: 'go', grant };
    }
    const refusal = this.#refusals.waitOf(task, at);
    if (refusal) return refusal;
    this.#wantsGrants = true;
    this.#send();
    return this.#outage && this.#share ? this.#claimShare(this.#share, task, at) : ASKING;
  }

  knownWait(task: Task<Key>, at: number): Wait | undefined {
    return this.#refusals.waitOf(task, at);
  }

  hold(key: string | undefined, ms: number): void {
    this.#outbox.hold(key, now() + ms);
    this.#send();
  }

  holdNamed(key: string | undefined, name: string, ms: number): void {
    this.hold(namedKey(key, name), ms);
  }

  checkHold(scope: Scope, at: number): number {
    return this.#holdChecks.check(scope, at);
  }

  async balances(scope: Scope, change?: Parameters<Remote['balances']>[1]): Promise<Map<Budget, Balance>> {
    const limits = this.#catalog.limitsOf(scope);
    const lifted =
      change === 'reset' && scope.who !== 'tenant' ? this.#host.keysResetWith(scope).flatMap(holdNamesOf) : [];
    for (const name of lifted) this.#outbox.dropHold(name);
    const { balances = [] } = await this.#inquire(scope, limits, change, lifted);
    if (change) {
      this.#refusals.roomFreed(idOf(scope));
      for (const name of [idOf(scope), ...lifted]) this.#refusals.lift(name, true);
      this.#host.wake();
    }
    return new Map(limits.map((limit, index) => [limit.budget, balanceOf(limit, balances[index])]));
  }

  withdraw(key: Key): void {
    if (key.name !== undefined && this.#refusals.delete(idOf(key))) this.#outbox.leaving.add(idOf(key));
    if (this.#host.queue.ready === 0) {
      if (this.#refusals.delete(undefined)) this.#outbox.leaving.add(undefined);
      for (const alarm of [this.#nextTry, this.#nextLook]) this.#host.timer.cancel(alarm);
    }
    if (!this.#outbox.isEmpty && !this.#outage) this.#send();
  }

  limitsChanged(): void {
    this.#refusals.liftAll();
  }

  async flushed(): Promise<void> {
    const { stats } = this.#host.queue;
    await undefined;
    // Later tasks could keep the sending going for good, so with those it waits only for what is owed now.
    for (let left = this.#outbox.trips + 1; this.#sending && (left > 0 || stats.size + stats.running === 0); left--) {
      const trip = this.#trip;
      await trip;
      while (this.#sending !== undefined && this.#trip === trip) await undefined;
    }
  }

  /** With `whenDown: 'reject'` every task gets a try of its own, so none is rejected on old news. */
  get #isWaitingOut(): boolean {
    return this.#outage !== undefined && this.#settings.whenDown !== 'reject';
  }

  /** Over a slow link, how many ms before the end of a wait to ask. */
  get #lead(): number {
    const { quickest } = this.#link;
    return quickest > SLOW_LINK && quickest < this.#settings.timeout / 4 ? quickest : 0;
  }

  /** A round trip of its own about one scope, after those that are owed. */
  async #inquire(
    scope: Scope,
    limits: Limit[],
    change?: Parameters<Remote['balances']>[1],
    lifted: (string | undefined)[] = [],
  ): Promise<Reply> {
    const trip = new RoundTrip(this.#catalog);
    trip.scope(idOf(scope));
    for (const name of lifted) trip.scope(name).lift = true;
    for (const limit of limits) {
      const set = change === 'reset' ? change : change?.budget === limit.budget ? change.amount : undefined;
      Object.assign(trip.limit(limit), isSlot(limit) ? {} : { set });
    }
    await this.flushed();
    try {
      this.#link.checkRoom();
      return await this.#run(trip, { wantsBalances: true });
    } catch (cause) {
      throw failureOf(this.#settings.name, cause);
    }
  }

  #newGrant(task: Task<Key>, limits: Limit[]): Grant {
    this.#clientId ??= randomId();
    const id = `${this.#clientId}.${(++this.#lastGrant).toString(36)}`;
    const grant = new Grant(id, task.key, task.spec.cost, limits, this.#grantChanged);
    grant.tenant = this.#catalog.tenantOf(task);
    grant.share = this.#host.settings.shareToLeave(task.spec);
    return grant;
  }

  #claimShare(share: LocalShare, task: Task<Key>, at: number): Answer {
    const asked = { cost: task.spec.cost, share: this.#host.settings.shareToLeave(task.spec) };
    for (const scope of scopesOf(this.#host.queue, task).reverse()) {
      const wait = share.waitFor(this.#catalog.limitsOf(scope), task.spec, asked.share, at);
      if (wait === 0) continue;
      // The task is asked about again by the next pause, so that it goes on prompting tries of the store.
      const verdict = { why: wait < Infinity ? 'limit' : 'slot', wait, askIn: Math.min(wait, LONGEST_PAUSE) } as const;
      this.#refusals.asking();
      this.#refusals.add(scope.name === undefined ? undefined : (scope as Key), asked, verdict, at);
      return this.#refusals.waitOf(task, at) ?? ASKING;
    }
    const limits = this.#catalog.limitsOn(task);
    const grant = this.#newGrant(task, limits.filter(isSlot));
    grant.isKnown = false;
    grant.standIns = share.charge(limits, task.spec, at);
    return { is: 'go', grant };
  }

  readonly #grantChanged = (grant: Grant, freesRoom: boolean): void => {
    this.#leases.review(grant);
    if (freesRoom) this.#refusals.roomFreed(grant.key, grant.tenant);
    if (!grant.isKnown || grant.parts.length === 0) return;
    this.#outbox.grants.add(grant);
    this.#send();
  };

  #renewLeases(): void {
    for (const grant of this.#leases.grants) this.#outbox.grants.add(grant);
  }

  /** Starts round trips, unless they are under way or the store has only just failed. */
  #send(): void {
    if (this.#sending) return;
    const isTooSoon = this.#outage && now() < this.#outage.tryAt && (this.#isWaitingOut || !this.#wantsGrants);
    if (!isTooSoon) this.#sending = this.#sendAll();
    else if (this.#host.queue.stats.size > 0) this.#host.timer.set(this.#nextTry, this.#outage?.tryAt as number);
  }

  async #sendAll(): Promise<void> {
    // Lets the rest of this turn's pushes and releases into the first round trip.
    await undefined;
    do this.#trip = this.#roundTrip();
    while ((await this.#trip) && (this.#wantsGrants || !this.#outbox.isEmpty));
    this.#sending = undefined;
    // After a failure, the tasks that still wait ask for the next try.
    this.#host.wake();
  }

  async #roundTrip(): Promise<boolean> {
    const { timeout, lease } = this.#link;
    const trip = new RoundTrip(this.#catalog);
    const sentAt = now();
    this.#refusals.asking();
    const putBack = this.#outbox.emptyInto(trip, sentAt, lease);
    const holds = new NamedHolds(trip);
    let reply: Reply;
    try {
      this.#link.checkRoom();
      // A try during an outage may run long after it is given up, so it asks for nothing.
      if (this.#wantsGrants && !this.#isWaitingOut) this.#addAsks(trip, holds);
      const numbers = this.#clientId && { trip: { ...this.#trips, number: ++this.#trips.number } };
      const place = ++this.#tripsBegun;
      trip.addLeases((storedAt) => this.#leases.totalOf(storedAt));
      reply = await this.#run(trip, { ...numbers, ...holds.question }, () => place < this.#tripsBegun);
    } catch (error) {
      putBack();
      // The store may have granted the asks all the same.
      for (const { grant } of trip.asked) grant.cancel(now());
      this.#failed(error);
      return false;
    }
    this.#trips.answered = this.#trips.number;
    holds.read(reply);
    this.#openQueries = 0;
    this.#lateAnswers = now() > sentAt + timeout ? this.#lateAnswers + 1 : 0;
    // A store that blocks the process cannot be cut off, and its grants would be too old for ever.
    if (this.#lateAnswers >= IN_A_ROW) {
      for (const grant of trip.read(reply).granted) grant.cancel(now());
      this.#failed(new Error(`its answers take longer than the timeout of ${timeout} ms`));
      return false;
    }
    this.#link.latest = now() - sentAt;
    this.#link.quickest = Math.min(this.#link.quickest, this.#link.latest);
    if (this.#outage) this.#recovered();
    if (reply.delay) await this.#sleep(reply.delay);
    for (const refusal of reply.refusals) {
      const isTimed = refusal.why === 'limit' || (refusal.why === 'estimate' && reply.granted.includes('1'));
      if (isTimed) refusal.askIn -= this.#lead + (reply.delay ?? 0);
    }
    this.#noteFreed(reply);
    this.#answered(trip.read(reply), trip.asked.length, sentAt + timeout);
    return true;
  }

  #addAsks(trip: RoundTrip, holds: NamedHolds): void {
    for (const task of this.#host.upcoming(this.#askSize).flatMap(withKey)) {
      // A task cannot be asked about until its tenant's plan is known.
      if (task.ofTenant?.lookUp) continue;
      const grant = this.#newGrant(task, this.#catalog.limitsOn(task));
      if (task.extras?.group?.trim) grant.task = task;
      const own = [task.ofKey, grant.tenant].filter((scope) => scope?.name !== undefined) as Key[];
      trip.ask(grant, [this.#host.queue, ...own], this.#refusals.pausesOf);
      holds.lookUpFor(task);
    }
  }

  #run({ keys, request }: RoundTrip, more: Partial<Request>, isOvertaken?: () => boolean): Promise<Reply> {
    const { lease, timeout } = this.#link;
    const { maxTransit } = this.#host.settings;
    const { leastPoll } = this.#refusals;
    if (leastPoll > 0) this.#lookedAt ??= '';
    const lag = this.#link.latest - this.#lead;
    const terms = {
      client: this.#clientId ?? '',
      rateHold: 2 * timeout + (maxTransit < Infinity ? maxTransit : lease),
      slotHold: lease,
      recheck: Math.max(RECHECK, leastPoll),
      lead: this.#lead,
      lag: lag > GRACE ? lag : 0,
      since: this.#lookedAt,
    };
    return this.#link.send(keys, { ...request, ...terms, ...more }, isOvertaken);
  }

  #sleep(ms: number): Promise<unknown> {
    return new Promise((resolve) => {
      this.#host.timer.set(new Alarm(resolve), now() + ms);
      this.#host.timer.arm();
    });
  }

  /** Once keys have been told to wait long, this goes on for as long as any is refused. */
  #noteFreed({ freed, refusals, now: storeTime }: Reply): void {
    if (this.#lookedAt === undefined) return;
    for (const { key, tenant } of freed.map((storedAt) => this.#catalog.ownerIn(storedAt)))
      this.#refusals.lift(tenant === undefined ? key : this.#host.findTenant(tenant), true);
    if (freed.length > 0 || this.#lookedAt === '') this.#lastNews = now();
    const pause = Math.min(Math.max(LONGEST_POLL, pauseAfter(now() - this.#lastNews).least), LONGEST_SILENCE / 2);
    this.#lookedAt =
      this.#host.queue.ready > 0 && (this.#refusals.hasKeys || refusals.length > 0) ? storeTime : undefined;
    this.#host.timer.set(this.#nextLook, this.#lookedAt === undefined ? Infinity : now() + pause);
  }

  #answered({ granted, refusals }: Granting, asked: number, validUntil: number): void {
    for (const grant of granted) {
      grant.validUntil = validUntil;
      if (!this.#unclaimed.get(grant.key)?.push(grant)) this.#unclaimed.set(grant.key, [grant]);
      for (const key of [grant.key, grant.tenant, undefined]) this.#refusals.delete(key);
    }
    for (const { grant, scopes, by, ...verdict } of refusals) {
      const key = by > 1 ? (scopes[by - 1] as Key) : undefined;
      if (grant.task && verdict.why === 'limit') verdict.askIn = this.#firstWaits.keep(grant.task, grant.cost, verdict);
      // The tasks that were asked about may have been cancelled meanwhile.
      if (key ? key.ready === 0 && !key.guests : this.#host.queue.stats.size === 0)
        this.#outbox.leaving.add(key && idOf(key));
      else this.#refusals.add(key, grant, verdict, now(), this.#lookedAt !== undefined);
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
    const { name, whenDown, backend } = this.#settings;
    this.#openQueries = backend.isOfOpenQuery?.(cause) ? this.#openQueries + 1 : 0;
    // The map would wait for the store, and the store for the map to finish its query.
    const isDeadlock = this.#openQueries >= IN_A_ROW && [...this.#host.maps].some(({ count }) => Number.isNaN(count));
    const since = this.#outage?.since ?? now();
    const isHopeless =
      isDeadlock || isOfClosedHandle(cause) || backend.isHopeless(cause, this.#link.quickest < Infinity, now() - since);
    const error = failureOf(name, cause);
    const isNews = !this.#outage;
    const pause = Math.min(2 * (this.#outage?.pause ?? FIRST_PAUSE / 2), LONGEST_PAUSE);
    const doomed = this.#wantsGrants && (isHopeless || whenDown === 'reject');
    // A wrong set-up, or state from a later release, is no outage: going on without it would break the limit for the whole fleet.
    this.#outage = isHopeless ? undefined : { since, pause, tryAt: now() + pause };
    this.#wantsGrants = false;
    if (isNews && this.#outage) this.#enterShare();
    if (doomed) this.#host.reject(error);
    if (isNews) this.#host.report(error);
  }

  /** What is running counts against the share too. */
  #enterShare(): void {
    for (const grant of this.#share ? this.#leases.grants : []) {
      if (grant.standIns.length > 0 || !grant.holdsSlot) continue;
      const slots = grant.parts.map((part) => part.limit).filter(isSlot);
      grant.standIns = this.#share?.charge(slots, { cost: grant.cost, data: undefined }, now()) ?? [];
    }
  }

  #recovered(): void {
    this.#outage = undefined;
    this.#host.timer.cancel(this.#nextTry);
    this.#refusals.liftAll();
    // The store may have lost the leases, or never have heard of them.
    this.#renewLeases();
  }
}
