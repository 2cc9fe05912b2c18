import { until } from '../../time/clock.js';
import type { Cause, Flight } from './learner.js';
import type { Pace } from './pace.js';

/** For how long a closed server is taken to be a limit that will open, and for how many refusals of one request. */
const EXPECTED_CLOSING = 120_000;
const MOST_FREE_RETRIES = 30;
/**
 * A server that has never opened gets so many probes before requests are given up at once. The more calls wait, the
 * more is at stake, and the more probes it gets.
 */
const VAIN_PROBES = { least: 45, perWaiting: 0.45 };
/** The pause after the first refusal by a server that has never accepted. Each further one is six times as long. */
const FIRST_PAUSE = 1000;
/** The pause after a refusal for no known cause, which doubles each time, and the longest. */
const CHANCE_PAUSE = 50;
const LONGEST_CHANCE_PAUSE = 60_000;

/** The learner's view of what should follow a refusal. */
export interface Advice {
  /** Undefined for the usual backoff. */
  wait: number | undefined;
  /** Whether the whole key keeps that wait. */
  holds: boolean;
  /** The request keeps its retries while the server is expected to open, and is given up once that is hopeless. */
  outlook?: 'will open' | 'hopeless' | undefined;
}

/** What the advice depends on beside the learner. */
export interface Circumstances {
  readonly maxRetryAfter: number;
  /** False if the user has given a `retry`, which is then obeyed exactly. */
  readonly hasDefaultRetry: boolean;
  /** Whether other processes hear of holds, and of nothing else that is learned. */
  readonly isShared: boolean;
  /** How many calls wait for the key. */
  readonly waiting: number;
}

/** One refusal. `wait` is the server's own word. */
interface Refusal extends Circumstances {
  readonly flight: Flight;
  readonly wait: number | undefined;
  readonly at: number;
}

const willOpenIf = (isExpected: boolean): Advice['outlook'] => (isExpected ? 'will open' : undefined);

/**
 * How long one request waits after each of its refusals, and for how long it is worth trying, at any server. Refused by
 * chance, it waits 50, 100 and 200 ms. At a server that has never accepted a request, it waits 1, 6 and 36 s.
 */
export class Patience {
  #freeRetries = 0;
  #pauses = 0;

  advise(cause: Cause | undefined, refusal: Refusal): Advice {
    if (cause === 'chance') return this.#afterChance(refusal);
    const { flight, wait, isShared } = refusal;
    const { isUndivided, pace } = flight.learner;
    const isOwnWait = cause === 'cap' && wait !== undefined && !pace.holdsKey(wait);
    // An empty quota holds back its own routes alone, through the learner. Other processes hear only of whole keys.
    const holds = cause === 'quota' ? isShared && isUndivided : !isOwnWait;
    return { holds, ...this.#afterLimit(refusal, cause === 'quota') };
  }

  /** The request waits by itself, unless the server has named a time and the fault may not be the request's. */
  #afterChance({ flight, wait, at, hasDefaultRetry }: Refusal): Advice {
    const { learner, trial, trip } = flight;
    const { suspicion } = trip;
    const holds = learner.pace.holdsKey(wait) && !suspicion.isToBlame;
    suspicion.refused(learner.pace.refusedShare, trial.load);
    if (!hasDefaultRetry) return { wait, holds };
    const mayOpen = learner.isServing(at) || at - learner.pace.acceptedAt < EXPECTED_CLOSING + learner.longestCycle;
    const isFree = ++this.#freeRetries <= MOST_FREE_RETRIES && mayOpen;
    const outlook = suspicion.isToBeGivenUp(learner.pace.refusedShare) ? 'hopeless' : willOpenIf(isFree);
    const pause = Math.min(CHANCE_PAUSE * 2 ** this.#pauses++, LONGEST_CHANCE_PAUSE);
    // Growing pauses stretch the request's retries over a time in which nothing passes. If others do pass, they would
    // only keep its caller waiting.
    if (wait !== undefined && (suspicion.wasSingledOut || !isFree)) return { wait, holds, outlook };
    return { wait: holds ? wait : Math.max(wait ?? 0, pause), holds, outlook };
  }

  /** The request waits for the server to open, and keeps its retries for as long as that is to be expected. */
  #afterLimit(refusal: Refusal, isOfQuota: boolean): Partial<Advice> & Pick<Advice, 'wait'> {
    const { flight, wait, at, hasDefaultRetry, maxRetryAfter } = refusal;
    const { learner } = flight;
    const { pace } = learner;
    const { acceptedAt, closedAt = at, nextAt } = pace;
    const hasAccepted = acceptedAt > -Infinity;
    const costsNoRetry = hasDefaultRetry && (pace.isMidRound || learner.isServing(at));
    if (costsNoRetry && !isOfQuota && at - closedAt < maxRetryAfter)
      return { wait: wait ?? until(nextAt, at), outlook: 'will open' };
    // A `retry` of the user's is used up by each probe, so short pauses could lose calls to an ordinary window.
    const longestClosing = Math.max(maxRetryAfter, hasDefaultRetry ? 0 : EXPECTED_CLOSING);
    if (at - closedAt > (hasAccepted ? longestClosing : EXPECTED_CLOSING)) return afterLongClosing(pace, refusal);
    if (!hasDefaultRetry || flight.staysClosed) return { wait };
    const isFree =
      hasAccepted && ++this.#freeRetries <= MOST_FREE_RETRIES && at - Math.max(closedAt, acceptedAt) < EXPECTED_CLOSING;
    if (hasAccepted || isOfQuota || wait !== undefined)
      return { wait: wait ?? until(nextAt, at), outlook: willOpenIf(isFree) };
    const pause = FIRST_PAUSE * 6 ** Math.min(this.#pauses++, 2);
    return { wait: Math.max(pause, until(nextAt, at)), ...(pause > FIRST_PAUSE && { holds: false }) };
  }
}

/**
 * The server is not expected to open. The pauses between probes stop growing, or the backlog would never end. That
 * also gets a turn at a cap that other clients keep full.
 */
function afterLongClosing(pace: Pace, { wait, at, waiting, hasDefaultRetry }: Refusal): Omit<Advice, 'holds'> {
  pace.probeAt(at + (wait ?? FIRST_PAUSE));
  const enough = Math.max(VAIN_PROBES.least, VAIN_PROBES.perWaiting * waiting);
  // The server has given no sign that it ever opens, and earlier requests have tried it often enough for this one too.
  const isFutile = wait === undefined && pace.acceptedAt === -Infinity && pace.refusedProbes > enough;
  return { wait: wait ?? FIRST_PAUSE, outlook: isFutile && hasDefaultRetry ? 'hopeless' : undefined };
}
