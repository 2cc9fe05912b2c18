import { ownErrorOf } from '../../attempts/attempt.js';
import { attemptOf } from '../../attempts/context.js';
import { identityOf } from '../../identity.js';
import type { Source, TaskFn } from '../../queue/core.js';
import { RetryAfterError } from '../../task/errors.js';
import type { TaskContext } from '../../task/task.js';
import { groupOfFunction } from '../accounts/groups.js';
import { Call, type CallSettings, type Client, type Outcome, type Report } from '../calls/call.js';
import { applyClassification, type Classified } from '../calls/classification.js';
import type { Aim, Conduct, Reason } from '../calls/decision.js';
import type { Exchange } from '../calls/exchange.js';
import type { Route } from '../learning/routes.js';
import type { Heard } from '../listening/heard.js';
import { copyOf, discard, peek } from '../reading/bodies.js';
import { type RateLimitHeaders, readRateLimit } from '../reading/parse-rate-limit.js';
import {
  ACCEPTED,
  judge,
  needsBody,
  ownVerdict,
  UNANSWERED,
  usableReadings,
  type Verdict,
} from '../reading/verdict.js';
import { itemOf } from '../subject.js';
import { UsualOrigin } from './api-origin.js';
import { type Evidence, findEvidence } from './evidence.js';
import { HeardRun } from './heard-run.js';
import { waitLeft } from './overheard.js';
import type { RouteGuess } from './route-guess.js';
import { bodyText, freshStreams, isSpent } from './shapes.js';
import type { Warning } from './warnings.js';
import type { WriteGuess } from './write-guess.js';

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
  readonly ofCalls: CallSettings;
  warn(warning: Warning): void;
}

/** What one task is made of. */
export interface ClientTask {
  readonly fn: TaskFn;
  readonly source: Source;
  readonly hasOwnRetry: boolean;
  /** By default the function's arguments. */
  readonly data: unknown;
  readonly isIdempotent: boolean;
  /** A later call has a higher one. */
  readonly number: number;
  readonly guess: RouteGuess;
  readonly writes: WriteGuess;
}

/** One run of the function. Its evidence is known once it has ended. */
interface Run {
  heard: HeardRun;
  /** The streams among its arguments that were unread when it began. */
  streams: ReturnType<typeof freshStreams>;
  evidence?: Evidence;
}

/** One task of `createHttpQueue`: it runs the user's function, and reports whatever that returns or throws. */
export class ClientCall implements Client {
  /** A wrapped function's credential is not known before it runs. Its `key` can name it. */
  readonly account = '';
  readonly call: Call;
  readonly #task: ClientTask;
  readonly #settings: ClientSettings;
  #group: string | undefined;
  #run: Run | undefined;

  constructor(task: ClientTask, settings: ClientSettings) {
    this.#task = task;
    this.#settings = settings;
    this.call = new Call(this, settings.ofCalls, task.hasOwnRetry);
  }

  get route(): Route {
    return this.#task.guess.route;
  }

  get endpoint(): string {
    return this.#task.guess.endpoint;
  }

  get kind(): string {
    return this.endpoint;
  }

  get isRepeatable(): boolean {
    return this.#task.isIdempotent || this.#task.writes.isRepeatable;
  }

  get isKnownWrite(): boolean {
    return this.#task.writes.hasWritten;
  }

  /** A function that has no arguments takes its work from elsewhere. */
  item(): string | undefined {
    const { self, args } = this.#task.source;
    return args?.length ? itemOf([this.endpoint, identityOf(self), args]) : undefined;
  }

  group(): string {
    this.#group ??= groupOfFunction(this.#task.source.fn);
    return this.#group;
  }

  conduct(isRefused: boolean): Conduct {
    const { heard, streams, evidence } = this.#run as Run;
    return {
      isRepeatable: this.#task.isIdempotent,
      // A function that has timed out goes on, and may yet write.
      isIdempotent: evidence?.isIdempotent ?? false,
      isWrite: evidence?.isWrite ?? true,
      hasIdempotencyKey: evidence?.request?.hasIdempotencyKey ?? false,
      wasHeard: evidence?.wasHeard ?? false,
      wasNeverSent: evidence?.wasNeverSent ?? false,
      hasOtherWrite: evidence?.hasWritten(isRefused) ?? false,
      hasSpentStream: streams.some(isSpent) || (evidence?.hasSpentStream ?? heard.hasStreamed),
    };
  }

  aim(): Aim {
    return this.#task.writes.aimOf((this.#run as Run).heard.sent);
  }

  decided(why: Reason): void {
    if (why === 'spent stream' || why === 'other write' || why === 'unheard') this.#settings.warn(why);
  }

  readonly attempt = async (context: TaskContext): Promise<unknown> => {
    const { fn, data, number, guess, writes, isIdempotent } = this.#task;
    const { watches, usualOrigins, warn } = this.#settings;
    const exchange = this.call.depart(context);
    const key = exchange.attempt.ofKey;
    if (this.call.hasMadeWay && writes.isOvertaken(number, key)) return this.call.end(exchange, overtaken(exchange));
    const usual = usualOrigins.get(key) ?? new UsualOrigin();
    usualOrigins.set(key, usual);
    const run: Run = {
      heard: new HeardRun(context, { call: this.call, exchange, guess, usual }),
      streams: freshStreams(data),
    };
    this.#run = run;

    const played = await run.heard.play(fn, watches);
    const outcome = 'error' in played ? { error: ownErrorOf(attemptOf(context), played.error) } : played;
    const [value, wasThrown] = 'error' in outcome ? [outcome.error, true] : [outcome.result, false];
    run.evidence = findEvidence(value, wasThrown, run.heard.traffic, usual, isIdempotent);
    writes.noteConduct(this.conduct(false));
    writes.noteRun(number, key, run.heard.sent, !wasThrown && exchange.isCurrent);
    if (run.heard.chargeFor(run.evidence.ofApi)) warn('requests');
    return this.call.end(exchange, await this.#judge(outcome, run.evidence, run.heard, exchange, context));
  };

  async #judge(
    outcome: Outcome,
    evidence: Evidence,
    { overheard }: HeardRun,
    exchange: Exchange,
    context: TaskContext,
  ): Promise<Report> {
    const { answer, request } = evidence;
    const { classify } = this.#settings;
    const ownRefusal = 'error' in outcome && outcome.error instanceof RetryAfterError && outcome.error;
    // A refusal that the function has caught is no part of its outcome.
    const isReported = !ownRefusal && (answer !== undefined || classify !== undefined);
    overheard.end(evidence.api, isReported ? request : undefined);
    if (ownRefusal) return { outcome, verdict: ownVerdict(ownRefusal) };

    const headers = readRateLimit(answer?.headers ?? (isReported ? request?.headers : undefined));
    let verdict = await usualVerdict(evidence, headers, 'error' in outcome);
    if (classify) verdict = await this.#askUser(outcome, evidence, headers, verdict, context);
    // An error that shows no answer tells the learner nothing.
    if ('error' in outcome && !answer && !verdict.refused) return { outcome, verdict };

    const status = answer?.status ?? request?.status ?? 200;
    const isLearned = overheard.hasLearnedFrom(request);
    const readings = isLearned ? [] : usableReadings(status, headers);
    if (request && headers.fields.size > 0 && !isLearned)
      this.call.reroute(exchange, this.#task.guess.confirm(request, readings));
    const wait = request ? waitLeft(request, verdict.wait) : verdict.wait;
    return { outcome, verdict: { ...verdict, wait }, reply: { status, readings }, unread: answer?.unread };
  }

  async #askUser(
    outcome: Outcome,
    { answer, request }: Evidence,
    { fields }: RateLimitHeaders,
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
}

/** For a call that let others pass as a read, where its function has since turned out to write after it reads. */
function overtaken({ attempt }: Exchange): Report {
  const cause = attempt.task.extras?.lastError;
  const error = new Error('The call failed, and did not run again: it might have overwritten a later one', { cause });
  return { outcome: { error }, verdict: ACCEPTED };
}

async function usualVerdict(
  { answer, isBroken }: Evidence,
  headers: RateLimitHeaders,
  wasThrown: boolean,
): Promise<Verdict> {
  let verdict = ACCEPTED;
  if (answer) {
    const { status, unread, url } = answer;
    const isNeeded = needsBody(status, headers, url) || (wasThrown && !unread);
    verdict = judge(status, headers, !isNeeded ? '' : unread ? await peek(unread) : bodyText(answer.body), true);
  }
  return isBroken && verdict === ACCEPTED ? UNANSWERED : verdict;
}
