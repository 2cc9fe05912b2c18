import type { Attempt } from '../../attempts/attempt.js';
import { attemptOf } from '../../attempts/context.js';
import { identityOf } from '../../identity.js';
import { DOWN, DOWN_FOR_LONG, UP } from '../../limits/key-gates.js';
import type { Key } from '../../limits/scope.js';
import { DeadlineError, RetryAfterError, TimeoutError } from '../../task/errors.js';
import type { Failed, Sequel } from '../../task/sequel.js';
import { DEFAULT_RETRIES, type Hooks, type RetryRule, type Spec } from '../../task/spec.js';
import { callersOf, type TaskContext } from '../../task/task.js';
import { now } from '../../time/clock.js';
import type { Applicant, Ticket } from '../accounts/parties.js';
import type { Failure, Visit, Visitor } from '../health/visit.js';
import type { Flight, Trip } from '../learning/learner.js';
import { type Advice, Patience } from '../learning/patience.js';
import type { Route } from '../learning/routes.js';
import { Suspicion } from '../learning/suspicion.js';
import { discard } from '../reading/bodies.js';
import { ACCEPTED, ownVerdict, UNANSWERED, type Verdict } from '../reading/verdict.js';
import type { AutoTransit } from './auto-transit.js';
import { type Aim, type Conduct, decide, type Facts, keepsPlace, mayHaveWritten, type Reason } from './decision.js';
import { Exchange, type Reply } from './exchange.js';
import type { Journal } from './journal.js';
import type { RecentTimes } from './recent-times.js';

/** What the calls of one queue have in common. */
export interface CallSettings {
  maxRetryAfter: number;
  /** False once the user has given a `retry`, which is then obeyed exactly. */
  hasDefaultRetry: boolean;
  isShared: boolean;
  transit: AutoTransit;
  journal: Journal;
  times: RecentTimes;
  /** Whether the user has asked for `inOrder`. */
  keepsOrder(spec: Spec): boolean;
  runsOneAtATime(key: Key): boolean;
  /** The key that was used last. */
  latestKey: Key | undefined;
  hold(key: string | undefined, ms: number): void;
}

/** What a call needs of `limitFetch` or `createHttpQueue`. */
export interface Client {
  /** What is known of the call before it is sent. */
  readonly route: Route;
  readonly account: string;
  readonly endpoint: string;
  /** Calls with one value take about as long as each other. */
  readonly kind: string;
  readonly isRepeatable: boolean;
  readonly isKnownWrite: boolean;
  /** Undefined where what it asks for cannot be told. */
  item(): string | undefined;
  group(): string;
  /** What the latest attempt has sent so far. `isRefused` is the verdict on its answer. */
  conduct(isRefused: boolean): Conduct;
  /** Of the latest attempt, once it has failed. */
  aim(): Aim;
  /** Hears why an attempt is the last, or is not. */
  decided?(why: Reason): void;
}

export type Outcome = { error: unknown } | { result: unknown };

/** How an attempt has ended, as its client reports it. */
export interface Report {
  /** What the caller gets if no other attempt follows. */
  outcome: Outcome;
  verdict: Verdict;
  /** Undefined if there was no response. */
  reply?: Reply | undefined;
  /** A response whose body keeps a socket until it is read. */
  unread?: Response | undefined;
}

/** An attempt that has failed with `error`, and the facts about its answer. */
interface Ending extends Report, Pick<Facts, 'advice' | 'isLasting' | 'isOwnConflict'> {
  error: unknown;
}

const NO_ADVICE: Advice = { wait: undefined, holds: false };
/** The pause before a retry that has met its own earlier try. It doubles with each attempt. */
const CONFLICT_PAUSE = 250;

/** Whether a `retry` of the user's is to be obeyed exactly. `inOrder` alone leaves the defaults as they are. */
export function countsRetries(retry: RetryRule | undefined): boolean {
  return retry !== undefined && Object.keys(retry).join() !== 'inOrder';
}

/** The client's own error if it is one, or else one that says what happened. */
function errorFor({ outcome, reply }: Report): Error {
  const own = 'error' in outcome ? outcome.error : undefined;
  if (own instanceof Error) return own;
  if (!reply) return new Error('The call failed', { cause: own });
  return Object.assign(new Error(`The server answered ${reply.status}`), { status: reply.status });
}

/** What the attempt is to its key's health, unless it shows that the server is up. */
function failureIn(
  { cause, pool }: Exchange,
  { failure, lasting }: Verdict,
  status?: number,
): Failure['kind'] | undefined {
  if (lasting === 'of account' && pool) return 'account';
  // A 503 that a quota or a cap explains shows a server at work.
  if (!failure || cause === 'quota' || cause === 'cap') return undefined;
  return status === 503 ? 'unavailable' : 'broken';
}

/** One call through all of its attempts, by whichever client. It gathers the facts for each decision. */
export class Call implements Trip, Visitor, Applicant {
  flight: Flight | undefined = undefined;
  visit: Visit | undefined = undefined;
  firstFailed: Visit | undefined = undefined;
  ticket: Ticket | undefined = undefined;
  tests: Applicant['tests'] = undefined;
  lastError: unknown = undefined;
  isOnlyWitness = false;
  awaitsWitness = false;
  /** Its retry lets later calls pass, where they would otherwise have reached the server after it. */
  hasMadeWay = false;
  readonly suspicion = new Suspicion();
  readonly hooks: Hooks = {
    call: this,
    decide: (failed) => this.#decide(failed),
    lastWord: (error) => this.#lastWord(error),
    mayBeApplied: () => this.#mayBeApplied || (this.#isUnderWay && this.#client.conduct(false).isWrite),
    usualTime: () => this.#settings.times.median(this.#client.kind),
  };
  readonly #client: Client;
  readonly #settings: CallSettings;
  readonly #hasOwnRetry: boolean;
  readonly #patience = new Patience();
  readonly #madeAt = now();
  #route: Route | undefined;
  #item: string | undefined;
  #exchange: Exchange | undefined;
  #ending: Ending | undefined;
  /** Whether a write of an attempt that has ended may have been applied. */
  #mayBeApplied = false;
  #isUnderWay = false;

  constructor(client: Client, settings: CallSettings, hasOwnRetry = false) {
    this.#client = client;
    this.#settings = settings;
    this.#hasOwnRetry = hasOwnRetry;
  }

  get route(): Route {
    return this.#route ?? this.#client.route;
  }

  get account(): string {
    return this.#client.account;
  }

  get endpoint(): string {
    return this.#client.endpoint;
  }

  get item(): string {
    this.#item ??= this.#client.item() ?? `call ${identityOf(this)}`;
    return this.#item;
  }

  get isRepeatable(): boolean {
    return this.#client.isRepeatable;
  }

  get isKnownWrite(): boolean {
    return this.#client.isKnownWrite;
  }

  readonly group = (): string => this.#client.group();

  /** Tells the learner the attempt's real route, which has only now become known. */
  reroute({ flight }: Exchange, route: Route): void {
    this.#route = route;
    if (flight) flight.route = route;
  }

  /** An attempt begins. */
  depart(context: TaskContext): Exchange {
    const attempt = attemptOf(context) as Attempt<Key>;
    this.isOnlyWitness =
      this.#settings.keepsOrder(attempt.task.spec) && this.#hasDefaultRetry && attempt.number > DEFAULT_RETRIES;
    this.#settings.transit.departs();
    this.#settings.latestKey = attempt.ofKey;
    this.#exchange = new Exchange(attempt, this);
    this.flight = undefined;
    this.#isUnderWay = true;
    return this.#exchange;
  }

  /** Learns from a refusal that does not end its attempt, as one that the function has caught. */
  overheard(exchange: Exchange, reply: Reply, verdict: Verdict): void {
    this.#tellLearner(exchange, reply, verdict);
    if (!this.#isLasting(exchange, verdict)) this.hold(exchange, this.#advise(exchange, verdict));
  }

  /** Gives the attempt's result, or throws so that the queue asks for a decision. */
  end(exchange: Exchange, given: Report): unknown {
    const report = this.#learnFrom(exchange, given);
    const { outcome, verdict, unread } = report;
    const isLasting = this.#isLasting(exchange, verdict);
    if (isLasting && verdict.wait !== undefined) exchange.pool?.setSpent(exchange.attempt.ofKey.name as string);
    const isOwnConflict = exchange.isCurrent && this.#noteConduct(verdict) && verdict.mayBeRunning === true;
    let advice = isLasting || !verdict.refused ? NO_ADVICE : this.#advise(exchange, verdict);
    if (isOwnConflict && this.#hasDefaultRetry)
      advice = { wait: CONFLICT_PAUSE * 2 ** exchange.attempt.number, holds: false };
    const mayGoOn = isLasting
      ? this.#hasOtherKey(exchange)
      : verdict.refused || verdict.retry !== false || isOwnConflict;
    if (!mayGoOn && 'result' in outcome && !verdict.failure)
      this.#settings.times.add(this.#client.kind, now() - exchange.sentAt);
    // Nobody reads the result of a submitted task, so one that is lost must fail.
    const isLost = isLasting && callersOf(exchange.attempt.task).some(({ spec }) => spec.terms.kind === 'submit');
    if (!exchange.isCurrent) {
      // A refusal is news about the server even if it comes after a timeout.
      this.hold(exchange, advice);
      if (unread) discard(unread);
    } else if (mayGoOn || isLost || verdict.failure || 'error' in outcome) {
      let error = 'error' in outcome ? outcome.error : errorFor(report);
      if (verdict.refused && !verdict.isOwn && !isLasting)
        error = new RetryAfterError(advice.wait, { cause: errorFor(report) });
      this.#ending = { ...report, advice, isLasting, isOwnConflict, error };
      throw error;
    }
    if ('error' in outcome) throw outcome.error;
    return outcome.result;
  }

  /** The attempt has ended. True if it has repeated an `Idempotency-Key` whose earlier try may have arrived. */
  #noteConduct(verdict: Verdict): boolean {
    const conduct = this.#client.conduct(verdict.refused);
    const isRepeat = this.#mayBeApplied && conduct.hasIdempotencyKey;
    // A retry that the user's `classify` asks for says nothing of what became of the request.
    this.#mayBeApplied ||= mayHaveWritten({
      ...conduct,
      verdict: verdict.lasting !== undefined || (verdict.refused && verdict.retry),
    });
    this.#isUnderWay = false;
    return isRepeat;
  }

  /** Tells the key's gates. Gives the report, with its verdict as they see it. */
  #learnFrom(exchange: Exchange, given: Report): Report {
    const { reply } = given;
    const doubt = reply && given.verdict.failure ? exchange.doubt : 'none';
    // A path that has worked may have a limit of its own. One that never has is simply broken.
    const isBroken =
      (doubt === 'endpoint that never worked' || doubt === 'bad items') && given.verdict.wait === undefined;
    const verdict = isBroken ? { ...given.verdict, refused: false } : given.verdict;
    if (exchange.flight && doubt !== 'none') exchange.flight.isSuspect = true;
    if (doubt === 'bad items') exchange.flight?.learner.forget503s();
    if (reply) this.#tellLearner(exchange, reply, verdict);
    else if (verdict.refused) this.#settings.journal.refused(exchange.attempt.ofKey.name, undefined, verdict.wait);

    const isBan = (verdict.wait ?? 0) > this.#settings.maxRetryAfter;
    if (isBan) this.lastError = errorFor(given);
    exchange.tellParty(reply, verdict, isBan, () => this.lastError);
    const kind = isBan ? undefined : failureIn(exchange, verdict, reply?.status);
    const wait = verdict.wait ?? verdict.failure?.wait;
    if (!kind && (reply || verdict.refused)) exchange.tellHealth(undefined, verdict.refused);
    else if (kind && !(kind === 'unavailable' && exchange.isRestOfBurst))
      exchange.tellHealth({ kind, error: errorFor(given), status: reply?.status, wait });
    return { ...given, verdict };
  }

  #tellLearner(exchange: Exchange, reply: Reply, verdict: Verdict): void {
    const { transit, journal } = this.#settings;
    const { refused, wait } = verdict;
    exchange.tellLearner(reply, verdict);
    transit.answered(exchange.sentAt, refused);
    if (refused || reply.status === 429) journal.refused(exchange.attempt.ofKey.name, reply.status, wait);
    exchange.flight?.learner.announce(exchange.flight);
  }

  #isLasting({ cause }: Exchange, { lasting, wait = 0 }: Verdict): boolean {
    return lasting !== undefined || cause === 'size' || wait > this.#settings.maxRetryAfter;
  }

  #advise({ flight, cause, standing, attempt, isTest }: Exchange, { wait, isOwn }: Verdict): Advice {
    // Without the test it would still be waiting, with all of its retries.
    if (isTest && this.#hasDefaultRetry) return { wait, holds: wait !== undefined, outlook: 'will open' };
    if (isOwn || !flight || standing?.level) return { wait, holds: isOwn || wait !== undefined };
    const { maxRetryAfter, isShared } = this.#settings;
    const circumstances = {
      maxRetryAfter,
      isShared,
      hasDefaultRetry: this.#hasDefaultRetry,
      waiting: attempt.ofKey.stats.size,
    };
    return this.#patience.advise(cause, { ...circumstances, flight, wait, at: now() });
  }

  /** For a wait that no decision will carry to the queue. */
  hold({ attempt, holdSome }: Exchange, { holds, wait }: Advice): void {
    if (holds && wait && !holdSome(wait)) this.#settings.hold(attempt.ofKey.name, wait);
  }

  #hasOtherKey({ pool, attempt }: Exchange): boolean {
    return pool?.hasOtherKey(attempt.task) ?? false;
  }

  get #hasDefaultRetry(): boolean {
    return this.#settings.hasDefaultRetry && !this.#hasOwnRetry;
  }

  /** For an error that the client has not reported: a timeout, a refusal among a batch's items, or a fault. */
  #unreported(exchange: Exchange, error: unknown): Ending {
    const isTimeout = error instanceof TimeoutError;
    if (isTimeout) exchange.tellHealth({ kind: 'broken', error });
    const verdict = isTimeout ? UNANSWERED : error instanceof RetryAfterError ? ownVerdict(error) : ACCEPTED;
    if (this.#isUnderWay) this.#noteConduct(verdict);
    const advice = verdict.refused ? this.#advise(exchange, verdict) : NO_ADVICE;
    return {
      outcome: { error },
      verdict,
      advice,
      isLasting: this.#isLasting(exchange, verdict),
      isOwnConflict: false,
      error,
    };
  }

  #decide({ error, isFinal, used, retries }: Failed): Sequel {
    const exchange = this.#exchange;
    if (!exchange) return { ...NO_ADVICE, retry: 'no', fault: undefined, isOverload: false, ownError: error };
    const ending = this.#endingWith(error) ?? this.#unreported(exchange, error);
    const { outcome, verdict, advice, isLasting, isOwnConflict } = ending;
    const aim = this.#client.aim();
    const { attempt, standing, pool, holdSome } = exchange;
    const [{ task }, level] = [attempt, standing?.level ?? UP];
    const { why, ...decision } = decide({
      ...this.#client.conduct(verdict.refused),
      isOwnConflict,
      isClassified: verdict.isClassified === true,
      verdict: verdict.lasting ? true : verdict.retry,
      isLasting,
      isOwnRefusal: verdict.isOwn === true,
      isFinal,
      health: level === DOWN_FOR_LONG ? 'down for long' : level === DOWN ? 'down' : 'up',
      // The calls behind a write that keeps its place cannot pass it.
      couldOthersTell:
        standing?.couldOthersTell === true && !(task.keepsPlace && (aim === 'write' || this.isOnlyWitness)),
      hasUntriedKey: standing !== undefined && pool?.hasUntriedKey(task) === true,
      advice,
      hasOtherKey: this.#hasOtherKey(exchange),
      hasDefaultRetry: this.#hasDefaultRetry,
      hasRetriesLeft: used < retries,
    });
    this.#client.decided?.(why);
    this.awaitsWitness = why === 'others could tell';
    const refusal = !verdict.refused ? undefined : exchange.isOfWholeKey ? 'of the key' : 'may be narrower';
    const isWrite = keepsPlace({ aim, retry: decision.retry, refusal, isFirstAttempt: attempt.number === 1 });
    const letsOthersPass = !isWrite && !this.#settings.keepsOrder(task.spec);
    // An outage lets the calls that are not known to write go in any order.
    this.hasMadeWay = letsOthersPass && why !== 'down' && this.#settings.runsOneAtATime(attempt.ofKey);
    const isRefusal = isLasting ? decision.retry === 'other key' : verdict.refused;
    return {
      ...decision,
      fault: isRefusal ? 'refusal' : standing && 'failure',
      holdSome,
      isOverload: isRefusal || standing?.isBadItem === false,
      ownError: 'error' in outcome ? outcome.error : error,
      isWrite,
      confirmed: () => this.#discard(),
    };
  }

  #endingWith(error: unknown): Ending | undefined {
    return Object.is(this.#ending?.error, error) ? this.#ending : undefined;
  }

  /** The task has failed for good, so the caller gets what the client last gave. */
  #lastWord(error: unknown): Outcome {
    const ending = this.#endingWith(error);
    if (this.#isUnderWay && this.#hasHung(error)) this.#exchange?.tellHealth({ kind: 'broken', error });
    if (!ending) this.#discard();
    return ending?.outcome ?? { error };
  }

  /** Whether the attempt has used most of the time that its caller gave, and more than such calls usually take. */
  #hasHung(error: unknown): boolean {
    if (!(error instanceof DeadlineError) && Object(error).name !== 'TimeoutError') return false;
    const ms = now() - (this.#exchange as Exchange).sentAt;
    return 2 * ms > now() - this.#madeAt && ms > this.#settings.times.median(this.#client.kind);
  }

  /** Frees the socket of a response that nobody will get. */
  #discard(): void {
    if (this.#ending?.unread) discard(this.#ending.unread);
    this.#ending = undefined;
  }
}
