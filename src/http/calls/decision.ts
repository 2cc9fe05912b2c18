// Whether a failed HTTP call runs again, and why. Nothing else decides that: the clients only report facts.
import type { Sequel } from '../../task/sequel.js';
import type { Advice } from '../learning/patience.js';
import type { Verdict } from '../reading/verdict.js';

/** What an attempt has sent, as far as its client can tell. */
export interface Conduct {
  /** The whole call does no harm if it is repeated. */
  isRepeatable: boolean;
  /** The request that failed does no harm if it is repeated. */
  isIdempotent: boolean;
  /** The request that failed is a write, or may be. */
  isWrite: boolean;
  hasIdempotencyKey: boolean;
  /** All of the attempt's requests are known. */
  wasHeard: boolean;
  /** The request that failed never left, since no connection was made. */
  wasNeverSent: boolean;
  /** Another request of the attempt may have been applied, or a write was redirected. */
  hasOtherWrite: boolean;
  hasSpentStream: boolean;
}

/** What the call would have done had it not failed. A function that has failed in a read may have been about to write. */
export type Aim = 'read' | 'write' | 'unknown';

/** All that the decision depends on. */
export interface Facts extends Conduct {
  /** What the answer, or its absence, says of a retry. */
  verdict: Verdict['retry'];
  /** The refusal is one that no wait will clear: a spent account, a ban, or a request that is too large. */
  isLasting: boolean;
  /** The user's function has thrown a `RetryAfterError`, and so vouches for running it again. */
  isOwnRefusal: boolean;
  /** The verdict is that of the user's `classify`. */
  isClassified: boolean;
  /** A 409 has answered our own retry of an `Idempotency-Key`, whose earlier try may still run. */
  isOwnConflict: boolean;
  /** The call has given out something that a retry would repeat, or has thrown `NoRetryError`. */
  isFinal: boolean;
  health: 'up' | 'down' | 'down for long';
  /** No later request has been answered, and other calls wait that could tell an outage from a bad item. */
  couldOthersTell: boolean;
  advice: Advice;
  /** The call's pool has a key that the call has not left for good. */
  hasOtherKey: boolean;
  /** This key has failed the call for the first time, and the pool has a key that the call has not tried. */
  hasUntriedKey: boolean;
  /** False if the user has given a `retry`, which is counted exactly. */
  hasDefaultRetry: boolean;
  hasRetriesLeft: boolean;
}

type Sent = Conduct & Pick<Facts, 'verdict'>;

const wasTurnedAway = (facts: Sent): boolean => facts.verdict === true || facts.wasNeverSent;

/** Whether a write of the attempt may have been applied. Not knowing counts as yes. */
export function mayHaveWritten(facts: Sent): boolean {
  return (facts.isWrite && !wasTurnedAway(facts)) || facts.hasOtherWrite || !facts.wasHeard;
}

const mayDoHarm = (facts: Facts): boolean => !facts.isOwnRefusal && !facts.isRepeatable;
const isDownForLong = (facts: Facts): boolean => facts.hasDefaultRetry && facts.health === 'down for long';

/** The first row that applies decides. */
const TABLE = [
  // Would another attempt be safe?
  ['final', 'no', (facts) => facts.isFinal],
  ['answered', 'no', (facts) => facts.verdict === false && !facts.isOwnConflict],
  ['may be applied', 'no', (facts) => mayDoHarm(facts) && !facts.isIdempotent && !wasTurnedAway(facts)],
  ['spent stream', 'no', (facts) => facts.hasSpentStream && !facts.isOwnRefusal],
  ['other write', 'no', (facts) => mayDoHarm(facts) && facts.hasOtherWrite],
  ['unheard', 'no', (facts) => mayDoHarm(facts) && !facts.wasHeard && facts.hasDefaultRetry && !facts.isClassified],
  // Could it succeed?
  ['key of no use', 'other key', (facts) => (facts.isLasting || isDownForLong(facts)) && facts.hasOtherKey],
  ['lasting refusal', 'no', (facts) => facts.isLasting],
  ['down for long', 'no', isDownForLong],
  ['hopeless', 'no', (facts) => facts.advice.outlook === 'hopeless'],
  // Does it use up a retry?
  ['down', 'free', (facts) => facts.hasDefaultRetry && facts.health === 'down'],
  ['will open', 'free', (facts) => facts.advice.outlook === 'will open'],
  ['untried key', 'free', (facts) => facts.hasDefaultRetry && facts.hasUntriedKey],
  ['others could tell', 'free', (facts) => facts.hasDefaultRetry && !facts.hasRetriesLeft && facts.couldOthersTell],
  ['no retries left', 'no', (facts) => !facts.hasRetriesLeft],
] as const satisfies [why: string, retry: Sequel['retry'], applies: (facts: Facts) => boolean][];

export type Reason = (typeof TABLE)[number][0] | 'retries left';

export interface Decision extends Pick<Sequel, 'retry' | 'wait' | 'holds'> {
  why: Reason;
}

/** What a retry's place in line depends on. */
export interface PlaceFacts extends Pick<Sequel, 'retry'> {
  aim: Aim;
  /** Undefined unless the attempt was refused. A key that has shown waits for only some calls may show another. */
  refusal: 'of the key' | 'may be narrower' | undefined;
  isFirstAttempt: boolean;
}

/** Whether the retry keeps its place, where calls run one at a time. */
export function keepsPlace({ aim, retry, refusal, isFirstAttempt }: PlaceFacts): boolean {
  if (aim !== 'unknown') return aim === 'write';
  // It may as well be a read, which must not stall its line, nor end in an outage that others could have shown.
  if (refusal === 'may be narrower') return false;
  return retry === 'counted' || (refusal === 'of the key' && isFirstAttempt);
}

export function decide(facts: Facts): Decision {
  const [why, retry] = TABLE.find(([, , applies]) => applies(facts)) ?? (['retries left', 'counted'] as const);
  // Nobody waits out a refusal that lasts. Any other wait is kept even if this call ends.
  const { wait, holds } = facts.isLasting ? { wait: 0, holds: false } : facts.advice;
  return { retry, wait, holds, why };
}
