import { type Answer, GO, rejectWith, waitFor } from '../../limits/answer.js';
import type { KeyHealth, Turn } from '../../limits/key-gates.js';
import type { Charge } from '../../task/charge.js';
import { UnavailableError } from '../../task/errors.js';
import type { Spec } from '../../task/spec.js';
import { until, wentBack } from '../../time/clock.js';
import { codeOf } from '../reading/connection-errors.js';
import { type Endpoint, Endpoints } from './endpoints.js';
import { FailureRun } from './failure-run.js';
import type { OutageRule } from './outage-options.js';

/** The pauses between probes double from the first to the longest. A pool with a better key is in less of a hurry. */
export const PAUSE = { first: 500, longest: 5000, passedOver: 15_000, banned: 60_000 };

/** How long calls are held by default. A server that has never answered may be a wrong address. */
const WAIT = { usual: 120_000, neverAnswered: 2000 };

/** How long an idle key is remembered. */
const MEMORY = { up: 60_000, down: 600_000 };

/** A request that shows the key to be of no use for now. */
export interface Failure {
  /** A 5xx or no answer; a 503; a wait above `maxRetryAfter`; or, in a pool, an answer about the key's account. */
  kind: 'broken' | 'unavailable' | 'ban' | 'account';
  error: unknown;
  /** Of the response, if there was one. */
  status?: number | undefined;
  /** The wait that the server named. */
  wait?: number | undefined;
}

/** What `Health` knows a call by. */
export interface Visitor {
  /** No other call can show an outage before this one has used up its retries, since all wait behind it. */
  readonly isOnlyWitness: boolean;
  readonly endpoint: Endpoint;
  /** Its latest request, which `Health` sets. */
  visit: Visit | undefined;
  /** The error of its latest failure, which `Health` sets. */
  lastError?: unknown;
}

/** One request. */
export interface Visit {
  readonly health: Health;
  readonly call: Visitor;
  /** How many left before it. */
  readonly number: number;
  readonly isProbe: boolean;
  /** The pool that it belongs to, if any. */
  readonly pool: object | undefined;
}

/** What `Health` needs of its queue. */
export interface HealthHost {
  readonly rule: OutageRule;
  readonly maxRetryAfter: number;
  callOf(task: Spec): Visitor | undefined;
  /** Whether this key, or another of the pool, has ever answered. That outlives an idle key. */
  hasAnswered(pool: object | undefined): boolean;
  answered(pool: object | undefined): void;
  down(error: unknown): void;
  up(duration: number): void;
}

interface Outage {
  readonly since: number;
  /** Only the answer to a later request ends it. */
  readonly lastFailed: number;
  /** Without its error, which is one caller's and may hold a token or a body. */
  latest: Omit<Failure, 'error'> & { code: string | undefined };
  /** When it is down for long. */
  heldUntil: number;
  /** When the wait that the server named ends. */
  statedUntil: number;
  probedAt: number;
  /** The probes so far, and how many of them were a call's first attempt. */
  probes: number;
  firstAttempts: number;
}

/** A new error that says what failed, and nothing of whose call it was. */
function errorFor({ status, code }: Outage['latest']): Error {
  const message = status ? `The server answered ${status}` : `The request failed${code ? ` with ${code}` : ''}`;
  return Object.assign(new Error(message), status ? { status } : code && { code });
}

export const [UP, DOWN, DOWN_FOR_LONG] = [0, 1, 2];

/**
 * Whether one key's server is up: a circuit breaker that holds calls where others reject them.
 *
 * | State | Begins when | Calls |
 * |---|---|---|
 * | Up | A request that left after the failures is answered | Go as usual |
 * | Down | Five different calls have failed, with no answer between them | Wait, and one at a time goes as a probe |
 * | Down for long | It has been down for `outage.wait` | Get one attempt each, or reject unless they are the probe |
 */
export class Health implements KeyHealth {
  readonly #host: HealthHost;
  endpoints = new Endpoints();
  #run: FailureRun | undefined;
  #outage: Outage | undefined;
  #sent = 0;
  /** The requests from this number on left after the last outage. */
  #firstSinceOutage = 0;
  #usedAt = -Infinity;

  constructor(host: HealthHost) {
    this.#host = host;
  }

  level(now: number): number {
    return !this.#outage ? UP : until(this.#outage.heldUntil, now) > 0 ? DOWN : DOWN_FOR_LONG;
  }

  ask(task: Spec, now: number, { isPassedOver, leastAside }: Turn): Answer {
    const outage = this.#outage;
    const call = outage && this.#host.callOf(task);
    if (!call || this.#hasLapsed(outage, now) || this.endpoints.latest(call.endpoint) === 'answered') return GO;
    const probeAt = this.#probeAt(outage, call, isPassedOver);
    if (until(probeAt, now) === 0) return GO;
    if (isPassedOver || this.level(now) === DOWN) {
      const ms = (isPassedOver ? probeAt : Math.min(probeAt, outage.heldUntil)) - now;
      // Held calls wait out of line, so that the best probe among them can go first.
      return waitFor(ms > leastAside ? 'task' : 'key', 'outage', ms);
    }
    const { kind } = outage.latest;
    if (kind === 'account' || (kind !== 'ban' && this.#host.rule.after !== 'reject')) return GO;
    const message = kind === 'ban' ? 'The server has banned calls for longer than maxRetryAfter' : 'The server is down';
    return rejectWith(
      new UnavailableError(message, {
        cause: call.lastError ?? errorFor(outage.latest),
        retryAfterMs: until(outage.statedUntil, now) || undefined,
      }),
    );
  }

  start(task: Spec, now: number, charges: Charge | undefined): Charge | undefined {
    const call = this.#host.callOf(task);
    if (!call) return charges;
    const outage = this.#outage;
    if (outage && this.#hasLapsed(outage, now)) this.reset(now);
    else if (outage) {
      outage.probedAt = now;
      outage.probes++;
      if (!call.visit) outage.firstAttempts++;
    }
    call.visit = {
      health: this,
      call,
      number: this.#sent++,
      isProbe: this.#outage !== undefined,
      pool: task.terms.line,
    };
    this.#usedAt = now;
    return charges;
  }

  answered({ call, number, pool }: Visit, now: number): void {
    this.#host.answered(pool);
    // A slow answer from before the outage says nothing of the present.
    if (this.#outage && number <= this.#outage.lastFailed) return;
    this.endpoints.answered(call.endpoint, number);
    this.#end(now);
  }

  /** Gives the level that the call is to go by. */
  failed(visit: Visit, failure: Failure, now: number): number {
    visit.call.lastError = failure.error;
    const isFromLastOutage = visit.number < this.#firstSinceOutage;
    if (!isFromLastOutage) this.#noteFailure(visit, failure, now);
    // A broken path takes its key down again and again, and its calls must still come to an end.
    if (!visit.isProbe && this.endpoints.isBroken(visit.call.endpoint)) return UP;
    return isFromLastOutage ? DOWN : this.level(now);
  }

  freshAt(): number {
    return this.#usedAt + (this.#outage ? MEMORY.down : MEMORY.up);
  }

  reset(now: number): void {
    this.endpoints = new Endpoints();
    this.#end(now);
  }

  #noteFailure({ call, number, pool }: Visit, failure: Failure, now: number): void {
    this.endpoints.failed(call.endpoint, number);
    this.#usedAt = now;
    const isNews = !this.#outage;
    const { error, ...facts } = failure;
    const latest = { ...facts, code: codeOf(error) };
    this.#outage ??= this.#findOutage(call, number, latest, now);
    const outage = this.#outage;
    if (!outage) return;
    outage.latest = latest;
    outage.heldUntil = outage.since + this.#waitFor(failure, call, pool);
    outage.statedUntil = now + (failure.wait ?? 0);
    if (isNews) this.#host.down(failure.error);
  }

  #findOutage(call: Visitor, number: number, latest: Outage['latest'], now: number): Outage | undefined {
    if (number < this.endpoints.lastAnswered) return undefined;
    this.#run ??= new FailureRun();
    if (!this.#run.add(call, number) && !call.isOnlyWitness) return undefined;
    const times = { since: now, heldUntil: now, statedUntil: now, probedAt: now };
    return { ...times, lastFailed: this.#run.last, latest, probes: 0, firstAttempts: 0 };
  }

  #end(now: number): void {
    const outage = this.#outage;
    this.#run = this.#outage = undefined;
    if (!outage) return;
    this.#firstSinceOutage = this.#sent;
    this.#host.up(until(now, outage.since));
  }

  /** A ban has run out, or the outage was on a fake clock that has been removed. */
  #hasLapsed({ latest, statedUntil }: Outage, now: number): boolean {
    return (latest.kind === 'ban' && now >= statedUntil) || wentBack(this.#usedAt, now) > 0;
  }

  #waitFor({ kind }: Failure, { endpoint }: Visitor, pool: object | undefined): number {
    if (kind === 'ban' || kind === 'account') return 0;
    const { rule, maxRetryAfter } = this.#host;
    const hasAnswered = this.#host.hasAnswered(pool);
    const isUnavailable = kind === 'unavailable';
    if (isUnavailable && hasAnswered && !this.endpoints.isBroken(endpoint)) return rule.wait ?? maxRetryAfter;
    // A 503 shows at least that the address is right.
    return rule.wait ?? (hasAnswered || isUnavailable ? WAIT.usual : WAIT.neverAnswered);
  }

  /**
   * When this call may be the probe. The failures may lie with the calls that have had them, so retries do not lengthen
   * a new call's pause. Where several could go, those that are less likely to pass are a ms or two behind.
   */
  #probeAt(outage: Outage, { visit, endpoint }: Visitor, isPassedOver: boolean): number {
    if (outage.latest.kind === 'ban') return outage.probedAt + PAUSE.banned;
    const doubled = PAUSE.first * 2 ** (visit ? outage.probes : outage.firstAttempts);
    const pause = Math.min(doubled, isPassedOver ? PAUSE.passedOver : PAUSE.longest);
    const behind = visit ? 2 : this.endpoints.latest(endpoint) === 'failed' ? 1 : 0;
    return Math.max(outage.probedAt + pause, outage.statedUntil) + behind;
  }
}
