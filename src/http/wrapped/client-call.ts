import { ownErrorOf } from '../../attempts/attempt.js';
import { attemptOf } from '../../attempts/context.js';
import type { TaskFn } from '../../queue/core.js';
import { RetryAfterError, TimeoutError } from '../../task/errors.js';
import { callersOf, type TaskContext } from '../../task/task.js';
import { type Call, type Departure, refusal } from '../calls/call.js';
import { applyClassification, type Classified } from '../calls/classification.js';
import type { HealthCheck } from '../calls/health-check.js';
import type { Heard } from '../listening/heard.js';
import { Recording } from '../listening/recording.js';
import { copyOf, discard, peek } from '../reading/bodies.js';
import { type Report, readRateLimit } from '../reading/parse-rate-limit.js';
import { ACCEPTED, judge, needsBody, usableReadings, type Verdict } from '../reading/verdict.js';
import { UsualOrigin } from './api-origin.js';
import { type Evidence, findEvidence } from './evidence.js';
import { HeardRun, type Outcome } from './heard-run.js';
import { type Overheard, waitLeft } from './overheard.js';
import type { RouteGuess } from './route-guess.js';
import { bodyText, freshStreams, isSpent } from './shapes.js';
import type { Warning } from './warnings.js';

/** How an attempt ended, as `classify` sees it. */
export interface CallOutcome {
  /** What the function returned. A `Response` is a copy, whose body may be read. */
  result: unknown;
  /** What the function threw. */
  error: unknown;
  /** Of the response that ended the attempt, where one was heard or the outcome shows one. */
  status: number | undefined;
  headers: Headers | undefined;
}

/** What the tasks of one queue have in common. */
export interface ClientSettings {
  readonly classify: ((outcome: CallOutcome) => Classified) | undefined;
  /** Which requests to hear, or false for none. */
  readonly watches: ((heard: Heard) => boolean) | false;
  /** By key. */
  readonly usualOrigins: WeakMap<object, UsualOrigin>;
  readonly maxRetryAfter: number;
  hold(ms: number, key: string | undefined): void;
  warn(warning: Warning): void;
}

/** What one task is made of. */
export interface ClientTask {
  readonly fn: TaskFn;
  /** By default the function's arguments. */
  readonly data: unknown;
  readonly isIdempotent: boolean;
  readonly guess: RouteGuess;
}

interface Run {
  outcome: Outcome;
  evidence: Evidence;
  overheard: Overheard;
}

/** One task of `createHttpQueue`, through all of its attempts: judges whatever the user's function returns or throws. */
export class ClientCall {
  readonly #call: Call;
  readonly #task: ClientTask;
  readonly #settings: ClientSettings;
  /** The error with which the latest attempt failed, and what the client gave. */
  #last: { error: unknown; outcome: Outcome; mayRetry: boolean; unread?: Response | undefined } | undefined;
  /** Whether the latest attempt ended in a response or a broken connection, with no request heard. */
  #wasUnheard = false;
  /** Whether the latest attempt has used up a stream. */
  #hasSpentStream = (): boolean => false;

  constructor(call: Call, task: ClientTask, settings: ClientSettings) {
    this.#call = call;
    this.#task = task;
    this.#settings = settings;
  }

  readonly attempt = async (context: TaskContext): Promise<unknown> => {
    const departure = this.#call.depart(context);
    const { outcome, evidence, overheard } = await this.#run(context, departure);
    const wasThrown = 'error' in outcome;
    const value = 'error' in outcome ? outcome.error : outcome.result;
    const { answer, request } = evidence;
    const { classify } = this.#settings;
    const isOwnRefusal = wasThrown && value instanceof RetryAfterError;
    // A refusal that the function has caught is no part of its outcome.
    const isReported = !isOwnRefusal && (answer !== undefined || classify !== undefined);
    overheard.end(evidence.api, isReported ? request : undefined);
    if (isOwnRefusal) throw this.#ownRefusal(value, departure.check, context);

    const report = readRateLimit(answer?.headers ?? (isReported ? request?.headers : undefined));
    let verdict = await usualVerdict(evidence, report, wasThrown);
    if (classify) verdict = await this.#askUser(outcome, evidence, report, verdict, context);
    let error = this.#tellLearner(departure, overheard, evidence, report, verdict, outcome);
    const isFinalRefusal = !error && (verdict.refused || verdict.lasting !== undefined);
    // A refusal that is not worth waiting out ends a call, unless its pool has another key to try.
    if (isFinalRefusal && departure.check.leaveKey(verdict.refused && verdict.wait !== undefined)) {
      error = otherKeyRefusal(value);
      verdict = { refused: true, retry: verdict.lasting !== undefined || verdict.retry };
    }
    if (context.signal.aborted && answer?.unread) discard(answer.unread);
    const isLost = !error && answer && (isFinalRefusal || verdict.failure) && isSubmitted(context);
    if (isLost) error = Object.assign(new Error(`The server answered ${answer.status}`), { status: answer.status });
    if (!error && !wasThrown) return value;

    // Only a refusal needs an error of ours, for the hold.
    const thrown = error && ((verdict.refused && !isLost) || !wasThrown) ? error : value;
    if (context.signal.aborted) throw thrown;
    const mayRetry = error !== undefined && !isLost && this.#mayRunAgain(verdict, evidence);
    this.#last = { error: thrown, outcome, mayRetry, unread: answer?.unread };
    this.#wasUnheard = !evidence.wasHeard && (answer !== undefined || evidence.isBroken);
    throw thrown;
  };

  mayRetry(error: unknown): boolean {
    const last = this.#last;
    if (last && last.error === error) return last.mayRetry;
    // A batch reports so the items that were refused inside a good answer.
    if (error instanceof RetryAfterError) return (error.retryAfterMs ?? 0) <= this.#settings.maxRetryAfter;
    // A function that has timed out goes on, and may yet write.
    return error instanceof TimeoutError && this.#task.isIdempotent && !this.#hasSpentStream();
  }

  /** What the user's `when` and `delay` are to see of an attempt's error. */
  readonly ownError = (error: unknown): unknown => {
    const last = this.#last;
    return last && last.error === error && 'error' in last.outcome ? last.outcome.error : error;
  };

  /** It is certain that the function will run again. */
  runsAgain(): void {
    const couldHear = this.#settings.watches && Recording.isPossible;
    if (this.#wasUnheard && couldHear && !this.#task.isIdempotent) this.#settings.warn('unheard');
    this.#discard();
  }

  /** Frees the socket of a response that nobody will get. */
  #discard(): void {
    if (this.#last?.unread) discard(this.#last.unread);
    this.#last = undefined;
  }

  /** The task has failed for good, so the caller gets what the client last gave. */
  readonly lastWord = (error: unknown): Outcome => {
    if (this.#last && this.#last.error === error) return this.#last.outcome;
    this.#discard();
    return { error };
  };

  async #run(context: TaskContext, { flight }: Departure): Promise<Run> {
    const { fn, data, guess, isIdempotent } = this.#task;
    const { watches, usualOrigins, hold, warn } = this.#settings;
    const key = attemptOf(context).ofKey;
    const usual = usualOrigins.get(key) ?? new UsualOrigin();
    usualOrigins.set(key, usual);
    const streams = freshStreams(data);
    const run = new HeardRun(context, { call: this.#call, flight, guess, usual, hold: (ms) => hold(ms, key.name) });
    this.#wasUnheard = false;
    this.#hasSpentStream = () => streams.some(isSpent) || run.hasStreamed;
    const played = await run.play(fn, watches);
    const outcome = 'error' in played ? { error: ownErrorOf(attemptOf(context), played.error) } : played;
    const [value, wasThrown] = 'error' in outcome ? [outcome.error, true] : [outcome.result, false];
    const evidence = findEvidence(value, wasThrown, run.traffic, usual, isIdempotent);
    this.#hasSpentStream = () => streams.some(isSpent) || evidence.hasSpentStream;
    if (run.chargeFor(evidence.ofApi)) warn('requests');
    return { outcome, evidence, overheard: run.overheard };
  }

  /** The task's own `RetryAfterError` is obeyed as it is, unless it asks for too long a wait. */
  #ownRefusal(own: RetryAfterError, check: HealthCheck, context: TaskContext): Error {
    const mayRetry = (own.retryAfterMs ?? 0) <= this.#settings.maxRetryAfter;
    this.#call.noteRefusal(undefined, own.retryAfterMs);
    if (mayRetry) check.answered();
    else check.failed({ kind: 'ban', error: own, wait: own.retryAfterMs });
    const moves = !mayRetry && check.leaveKey(true);
    const tooLong = moves ? otherKeyRefusal(own) : new Error('The wait is longer than maxRetryAfter', { cause: own });
    const error = mayRetry ? own : tooLong;
    if (!context.signal.aborted) this.#last = { error, outcome: { error: own }, mayRetry: mayRetry || moves };
    return error;
  }

  async #askUser(
    outcome: Outcome,
    { answer, request }: Evidence,
    { fields }: Report,
    usual: Verdict,
    context: TaskContext,
  ): Promise<Verdict> {
    const { result, error } = { result: undefined, error: undefined, ...outcome };
    const unread = answer?.unread;
    const [copy, done] = unread?.clone && unread === result ? copyOf(unread) : [result, undefined];
    const status = answer?.status ?? request?.status;
    try {
      const headers = status === undefined ? undefined : new Headers([...fields].filter(([name]) => name[0] !== ':'));
      const given = await this.#settings.classify?.({ result: copy, error, status, headers });
      return applyClassification(given, usual, context);
    } catch (fault) {
      if (unread) discard(unread);
      throw fault;
    } finally {
      done?.();
    }
  }

  /** Gives the error with which the attempt is to fail, if the answer asks for a hold or a retry. */
  #tellLearner(
    departure: Required<Departure>,
    overheard: Overheard,
    { answer, request }: Evidence,
    report: Report,
    verdict: Verdict,
    outcome: Outcome,
  ): Error | undefined {
    const own = 'error' in outcome ? outcome.error : undefined;
    if (verdict.failure && !answer) departure.check.failed({ kind: 'broken', error: own });
    // An error that shows no answer tells the learner nothing.
    if ('error' in outcome && !answer && !verdict.refused) return verdict.retry ? asError(own) : undefined;
    const status = answer?.status ?? request?.status ?? 200;
    const isLearned = overheard.hasLearnedFrom(request);
    const readings = isLearned ? [] : usableReadings(status, report);
    if (request && report.fields.size > 0 && !isLearned) {
      this.#call.reroute(departure.flight, this.#task.guess.confirm(request, readings));
    }
    const wait = request ? waitLeft(request, verdict.wait) : verdict.wait;
    return this.#call.answered(departure, status, readings, { ...verdict, wait }, own);
  }

  #mayRunAgain({ retry, refused }: Verdict, evidence: Evidence): boolean {
    const { isIdempotent } = this.#task;
    if (!(retry === true || (retry && (isIdempotent || evidence.isIdempotent)))) return false;
    const obstacle = this.#hasSpentStream()
      ? 'stream'
      : !isIdempotent && evidence.hasWritten(refused)
        ? 'write'
        : undefined;
    if (obstacle) this.#settings.warn(obstacle);
    return !obstacle;
  }
}

/** Nobody reads the result of a submitted task. */
function isSubmitted(context: TaskContext): boolean {
  return callersOf(attemptOf(context).task).some(({ spec }) => spec.terms.kind === 'submit');
}

function otherKeyRefusal(own: unknown): Error {
  return refusal({ wait: 0, holds: false, isFreeRetry: true }, asError(own));
}

function asError(cause: unknown): Error {
  return cause instanceof Error ? cause : new Error('The call failed', { cause });
}

async function usualVerdict(evidence: Evidence, report: Report, wasThrown: boolean): Promise<Verdict> {
  const { answer, isBroken, wasNeverSent } = evidence;
  let verdict = ACCEPTED;
  if (answer) {
    const { status, unread, url } = answer;
    const isNeeded = needsBody(status, report, url) || (wasThrown && !unread);
    verdict = judge(status, report, !isNeeded ? '' : unread ? await peek(unread) : bodyText(answer.body), true);
  }
  const isUnanswered = isBroken && verdict === ACCEPTED;
  return isUnanswered
    ? { refused: false, retry: wasNeverSent || 'if idempotent', failure: { wait: undefined } }
    : verdict;
}
