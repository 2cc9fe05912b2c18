import { identityOf } from '../../identity.js';
import { type Answer, GO, rejectWith, waitFor } from '../../limits/answer.js';
import { DOWN, type KeyHealth, SHAKY, type Turn, UP } from '../../limits/key-gates.js';
import type { Charge } from '../../task/charge.js';
import { EndCharge } from '../../task/end-charge.js';
import type { Spec } from '../../task/spec.js';
import { until, wentBack } from '../../time/clock.js';
import { type LinesHost, SideLines } from '../side-lines.js';
import { unavailable } from '../unavailable.js';
import { Evidence, type Terms } from './evidence.js';
import { type Outage, PAUSE, type Rank, TRIAL_PATIENCE } from './outage.js';
import type { OutageRule } from './outage-options.js';
import { Ramp } from './ramp.js';
import type { Failure, Standing, Visit, Visited, Visitor, Waiters } from './visit.js';

/** How long calls are held by default. A server that has never answered may be a wrong address. */
const WAIT = { usual: 120_000, neverAnswered: 2000 };
/** How long an idle key is remembered. */
const MEMORY = { up: 60_000, down: 600_000 };
/** A pool tries a key last for so many ms after each failure, while it has a streak, or fails more than this share of new items. */
const SHAKINESS = { ms: 15_000, share: 0.25 };
/** A call that waits for others to tell looks again every so many ms. */
const WITNESS_PAUSE = 250;
/** A limit may turn away any call twice. So a 503 is put down to its item only once so many calls for that have failed. */
const CALLS_FOR_DOUBT = 5;
/** A write that fails as a probe is lost, so it is not chosen while one of these waits. */
const BETTER_THAN_A_WRITE = ['new item', 'failed item'] as const;

/** What `Health` needs of its queue and its key. */
export interface HealthHost extends LinesHost {
  readonly rule: OutageRule;
  readonly maxRetryAfter: number;
  readonly key: Waiters;
  callOf(task: Spec): Visitor | undefined;
  runsOneAtATime(): boolean;
  /** Whether this key, or another of the pool, has ever sent a response. That outlives an idle key. */
  isKnown(pool: object | undefined): boolean;
  setKnown(pool: object | undefined): void;
  down(error: unknown): void;
  up(duration: number): void;
  /** Asks again about the key's first task. */
  wake(): void;
}

/** The gate that holds calls while their server is down, and lets probes through. `Evidence` says whose outage it is. */
export class Health implements KeyHealth, Visited {
  readonly #host: HealthHost;
  readonly #lines: SideLines;
  #evidence = new Evidence();
  /** When `down` was last told, until `up` is. */
  #downSince: number | undefined;
  #ramp: Ramp | undefined;
  /** The unanswered trials, by what they try, with the time at which each left. */
  readonly #trials = new Map<string, number>();
  #sent = 0;
  /** The requests from this number on left after the last outage. */
  #firstSinceOutage = 0;
  /** The requests under way, those of them that are a call's first, and how many there were at the last answer. */
  #underWay = 0;
  #firstTries = 0;
  #usualLoad = 0;
  #usedAt = -Infinity;
  #failedAt = -Infinity;

  constructor(host: HealthHost) {
    this.#host = host;
    this.#lines = new SideLines(host);
  }

  get isDown(): boolean {
    return this.#downSince !== undefined;
  }

  get lastAnswered(): number {
    return this.#evidence.lastAnswered;
  }

  level(task: Spec, now: number): number {
    const call = this.isDown ? this.#host.callOf(task) : undefined;
    const outage = call && this.#evidence.outageOf(call);
    if (outage) return outage.level(now);
    const isInDoubt = this.#evidence.outage !== undefined || this.#evidence.streak.chance > SHAKINESS.share;
    return isInDoubt && now < this.#failedAt + SHAKINESS.ms ? SHAKY : UP;
  }

  ask(task: Spec, now: number, turn: Turn): Answer {
    const call = this.#host.callOf(task);
    // What was seen on a fake clock ends with that clock.
    if (!call || wentBack(this.#usedAt, now) > 0) return GO;
    const trial = this.isDown ? this.#trialOf(call, now) : undefined;
    if (trial !== undefined)
      return this.#wait(call, turn, trial, (this.#trials.get(trial) ?? -Infinity) + TRIAL_PATIENCE, now);
    const outage = this.isDown ? this.#evidence.outageOf(call) : undefined;
    if (outage) return this.#askOutage(outage, call, turn, now);
    if (call.awaitsWitness && this.#couldOthersTell(call, now))
      return this.#wait(call, turn, 'witness', now + WITNESS_PAUSE, now);
    const ramp = this.#rampOf(call, now);
    const ms = ramp?.waitFor(now) ?? 0;
    if (ms === 0) return GO;
    return ramp?.endpoint === undefined ? waitFor('key', 'limit', ms) : this.#wait(call, turn, 'ramp', now + ms, now);
  }

  start(task: Spec, now: number, charges: Charge | undefined): Charge | undefined {
    const call = this.#host.callOf(task);
    if (!call) return charges;
    if (wentBack(this.#usedAt, now) > 0) this.reset(now);
    const trial = this.isDown ? this.#trialOf(call, now) : undefined;
    const outage = this.isDown && trial === undefined ? this.#evidence.outageOf(call) : undefined;
    if (trial !== undefined) this.#trials.set(trial, now);
    if (outage) this.#probe(outage, call, now);
    const ramp = outage ? undefined : this.#rampOf(call, now);
    const firstTries = call.visit ? 0 : 1;
    const visit = { health: this, call, number: this.#sent++, sentAt: now, pool: task.terms.line };
    call.visit = visit;
    ramp?.sent(now);
    this.#usedAt = now;
    this.#underWay++;
    this.#firstTries += firstTries;
    return new EndCharge(charges, (at) => {
      this.#underWay--;
      this.#firstTries -= firstTries;
      ramp?.ended(this.lastAnswered >= visit.number, at);
      if (ramp) this.#lines.wake('ramp');
      if (trial === undefined || this.#trials.get(trial) !== now) return;
      this.#trials.delete(trial);
      this.#lines.wake(trial);
      this.#host.wake();
    });
  }

  answered(visit: Visit, wasRefused: boolean, now: number): void {
    this.#host.setKnown(visit.pool);
    const evidence = this.#evidence;
    const [ofKey, before] = [evidence.outage, this.isDown ? evidence.outages.length : 0];
    const ended = evidence.answered(visit, wasRefused, now);
    if (ended) {
      // A ramp is kept through an outage only if it was still holding calls back when that began.
      const relapsed = this.#ramp?.isOver(ended.since) ? undefined : this.#ramp;
      this.#ramp = new Ramp(ended === ofKey ? undefined : visit.call.endpoint, this.#usualLoad, relapsed, now);
    }
    if (!this.isDown) this.#usualLoad = this.#underWay;
    else if (evidence.outages.length < before) this.#outageEnded(now);
  }

  failed(visit: Visit, failure: Failure, now: number): Standing {
    const { call } = visit;
    const evidence = this.#evidence;
    // Any response shows that the address is right.
    if (failure.status !== undefined) this.#host.setKnown(visit.pool);
    call.lastError = failure.error;
    // The request left during an outage that has ended since, so it says nothing of the server or of its item.
    if (visit.number < this.#firstSinceOutage) return { level: DOWN, isBadItem: false, couldOthersTell: false };
    call.firstFailed ??= visit;
    this.#usedAt = this.#failedAt = now;
    evidence.failed(visit, failure, this.#termsOf(visit, failure), now);
    const outage = evidence.outageOf(call);
    const isBadItem = evidence.items.find(call)?.singledOut !== 0;
    const standing = {
      level: outage?.level(now) ?? UP,
      isBadItem,
      couldOthersTell: !outage && this.#couldOthersTell(call, now),
    };
    if (outage && !this.isDown) {
      this.#downSince = now;
      this.#host.down(failure.error);
    }
    return standing;
  }

  doubtOf(call: Visitor): ReturnType<Visited['doubtOf']> {
    const { endpoints, items } = this.#evidence;
    const { singledOut = 0, calls = 0 } = items.find(call) ?? {};
    if (items.areToBlame && !this.isDown) return 'bad items';
    if (this.lastAnswered > (endpoints.find(call.endpoint)?.failingFrom ?? Infinity))
      return endpoints.lastAnswered(call.endpoint) < 0 ? 'endpoint that never worked' : 'endpoint';
    return calls >= CALLS_FOR_DOUBT && singledOut > 0 ? 'item' : 'none';
  }

  freshAt(): number {
    return this.#usedAt + (this.isDown ? MEMORY.down : MEMORY.up);
  }

  reset(now: number): void {
    this.#evidence = new Evidence();
    this.#ramp = undefined;
    this.#usedAt = this.#failedAt = -Infinity;
    if (this.isDown) this.#outageEnded(now);
  }

  #askOutage(outage: Outage, call: Visitor, turn: Turn, now: number): Answer {
    outage.askedAt = now;
    const rank = this.#rankOf(call);
    const isSpared =
      rank === 'write' &&
      !this.#keepsOrder(call, turn) &&
      BETTER_THAN_A_WRITE.some((better) => this.#lines.has(lineOf(outage, better)));
    const probeAt = isSpared ? now + PAUSE.longest : outage.probeAt(rank, turn.isPassedOver);
    if (until(probeAt, now) === 0) return GO;
    if (turn.isPassedOver || outage.level(now) === DOWN)
      return this.#wait(
        call,
        turn,
        lineOf(outage, rank),
        turn.isPassedOver ? probeAt : Math.min(probeAt, outage.heldUntil),
        now,
      );
    const { after } = this.#host.rule;
    // A breaker opens only on the evidence of several items. A write that fails leaves its caller in doubt.
    const isRejected = call.isRepeatable ? after === 'reject' && outage.isWide : after !== 'try';
    if (!isRejected || outage.latest.kind === 'account') return GO;
    return rejectWith(unavailable('The server is down', call.lastError, outage.latest, until(outage.statedUntil, now)));
  }

  /** Held calls wait out of line, so that others can pass. One that must keep its order holds up its key. */
  #wait(call: Visitor, turn: Turn, line: string, time: number, now: number): Answer {
    const ms = until(time, now);
    if (ms === 0) return GO;
    return this.#keepsOrder(call, turn) ? waitFor('key', 'outage', ms) : this.#lines.waitIn(line, 'outage', ms);
  }

  #keepsOrder(call: Visitor, { leastAside }: Turn): boolean {
    return leastAside === Infinity || (call.isKnownWrite && this.#host.runsOneAtATime());
  }

  /** Calls that the evidence is not about, but casts doubt on, go one at a time. Gives the name of the call's trial, if so. */
  #trialOf(call: Visitor, now: number): string | undefined {
    const evidence = this.#evidence;
    const { outage } = evidence;
    const { endpoint } = call;
    if (outage?.isWide)
      return outage.isUntried(endpoint) && now >= outage.statedUntil && !evidence.endpoints.find(endpoint)?.outage
        ? 'trial'
        : undefined;
    if (evidence.outageOf(call)) return undefined;
    if (outage) return call.isRepeatable ? undefined : 'trial';
    const firstFailed = Math.min(...evidence.outages.map((each) => each.firstFailed));
    return evidence.endpoints.lastAnswered(endpoint) < firstFailed && firstFailed < Infinity
      ? `trial ${endpoint}`
      : undefined;
  }

  #rankOf(call: Visitor): Rank {
    const item = this.#evidence.items.find(call);
    if (item?.singledOut) return 'bad item';
    return !call.isRepeatable ? 'write' : item ? 'failed item' : 'new item';
  }

  #probe(outage: Outage, call: Visitor, now: number): void {
    const rank = this.#rankOf(call);
    // Once it is down for long, the calls that get their one attempt must not put off the probes of those that would not.
    if (outage.level(now) !== DOWN && until(outage.probeAt(rank, false), now) > 0) return;
    outage.probed(rank, now);
    // Bad items tend to lie together, so the next probe comes from elsewhere in the backlog.
    if (rank === 'new item' && outage.level(now) === DOWN) this.#lines.pickAnother(lineOf(outage, rank));
  }

  #couldOthersTell(call: Visitor, now: number): boolean {
    const { visit, firstFailed } = call;
    const item = this.#evidence.items.find(call);
    if (!firstFailed || item?.singledOut !== 0 || this.lastAnswered > item.number) return false;
    const { stats, retrying } = visit?.pool ?? this.#host.key;
    return (
      stats.size - retrying + this.#firstTries > 0 && now < firstFailed.sentAt + (this.#host.rule.wait ?? WAIT.usual)
    );
  }

  #rampOf({ endpoint }: Visitor, now: number): Ramp | undefined {
    const ramp = this.#ramp;
    return ramp && !ramp.isOver(now) && (ramp.endpoint ?? endpoint) === endpoint ? ramp : undefined;
  }

  #termsOf({ call, pool }: Visit, { kind, wait: stated = 0 }: Failure): Terms {
    const { rule, maxRetryAfter } = this.#host;
    const narrow = kind === 'account' ? 0 : (rule.wait ?? (this.#host.isKnown(pool) ? WAIT.usual : WAIT.neverAnswered));
    // A server that has worked and now says 503 is likely to be back.
    const isAway = kind === 'unavailable' && this.lastAnswered >= 0 && this.doubtOf(call) === 'none';
    const opensBreaker = kind === 'unavailable' && rule.after === 'reject' && stated > narrow;
    return {
      isConclusive: call.isOnlyWitness || opensBreaker,
      wait: { narrow, wide: isAway ? (rule.wait ?? maxRetryAfter) : narrow },
    };
  }

  /** Some or all of what was held may go now. */
  #outageEnded(now: number): void {
    const since = this.#downSince as number;
    const isUp = this.#evidence.outages.length === 0;
    if (isUp) [this.#downSince, this.#firstSinceOutage] = [undefined, this.#sent];
    if (isUp) this.#host.up(until(now, since));
    this.#lines.wakeAll();
    this.#host.wake();
  }
}

const lineOf = (outage: Outage, rank: Rank): string => `${identityOf(outage)} ${rank}`;
