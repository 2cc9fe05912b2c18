import { expect, test } from 'vitest';
import { decide } from '../../src/http/calls/decision.js';

/** A POST that a server which is up has turned away. */
const REFUSED = {
  verdict: true,
  isRepeatable: false,
  isIdempotent: false,
  isWrite: true,
  hasIdempotencyKey: false,
  wasHeard: true,
  isClassified: false,
  isOwnConflict: false,
  wasNeverSent: false,
  hasOtherWrite: false,
  hasSpentStream: false,
  isLasting: false,
  isOwnRefusal: false,
  isFinal: false,
  health: 'up',
  advice: { wait: 500, holds: true },
  hasOtherKey: false,
  hasUntriedKey: false,
  couldOthersTell: false,
  hasDefaultRetry: true,
  hasRetriesLeft: true,
};
const broken = { verdict: 'if idempotent' };
const outlook = (outlook) => ({ advice: { ...REFUSED.advice, outlook } });

test.each([
  [{}, 'counted', 'retries left'],
  [{ isFinal: true, isOwnRefusal: true }, 'no', 'final'],
  [{ verdict: false, isRepeatable: true }, 'no', 'answered'],
  [broken, 'no', 'may be applied'],
  [{ ...broken, health: 'down', hasOtherKey: true }, 'no', 'may be applied'],
  [{ ...broken, isIdempotent: true }, 'counted', 'retries left'],
  [{ ...broken, isRepeatable: true }, 'counted', 'retries left'],
  [{ ...broken, wasNeverSent: true }, 'counted', 'retries left'],
  [{ ...broken, wasNeverSent: true, hasOtherWrite: true }, 'no', 'other write'],
  [{ hasSpentStream: true, isRepeatable: true }, 'no', 'spent stream'],
  [{ hasOtherWrite: true, isIdempotent: true }, 'no', 'other write'],
  [{ hasOtherWrite: true, isRepeatable: true }, 'counted', 'retries left'],
  [{ hasOtherWrite: true, hasSpentStream: true, isOwnRefusal: true }, 'counted', 'retries left'],
  [{ wasHeard: false }, 'no', 'unheard'],
  [{ wasHeard: false, isIdempotent: true, isLasting: true, hasOtherKey: true }, 'no', 'unheard'],
  [{ wasHeard: false, isRepeatable: true }, 'counted', 'retries left'],
  [{ wasHeard: false, hasDefaultRetry: false }, 'counted', 'retries left'],
  [{ wasHeard: false, isClassified: true }, 'counted', 'retries left'],
  [{ wasHeard: false, isOwnRefusal: true }, 'counted', 'retries left'],
  [{ verdict: false, isOwnConflict: true, isRepeatable: true }, 'counted', 'retries left'],
  [{ verdict: false, isOwnConflict: true }, 'no', 'may be applied'],
  [{ isLasting: true }, 'no', 'lasting refusal'],
  [{ isLasting: true, hasOtherKey: true, hasRetriesLeft: false }, 'other key', 'key of no use'],
  [{ isLasting: true, hasOtherKey: true, hasOtherWrite: true }, 'no', 'other write'],
  [{ health: 'down for long' }, 'no', 'down for long'],
  [{ health: 'down for long', hasOtherKey: true }, 'other key', 'key of no use'],
  [{ health: 'down for long', hasDefaultRetry: false }, 'counted', 'retries left'],
  [outlook('hopeless'), 'no', 'hopeless'],
  [{ health: 'down', hasRetriesLeft: false }, 'free', 'down'],
  [{ health: 'down', hasDefaultRetry: false }, 'counted', 'retries left'],
  [{ ...outlook('will open'), hasRetriesLeft: false }, 'free', 'will open'],
  [{ hasUntriedKey: true }, 'free', 'untried key'],
  [{ hasUntriedKey: true, hasDefaultRetry: false }, 'counted', 'retries left'],
  [{ couldOthersTell: true }, 'counted', 'retries left'],
  [{ couldOthersTell: true, hasRetriesLeft: false }, 'free', 'others could tell'],
  [{ hasRetriesLeft: false }, 'no', 'no retries left'],
])('%j gives %s: %s', (facts, retry, why) => {
  expect(decide({ ...REFUSED, ...facts })).toMatchObject({ retry, why });
});

test("the server's wait is kept although the call ends, unless it is too long to keep", () => {
  expect(decide({ ...REFUSED, hasRetriesLeft: false })).toMatchObject({ wait: 500, holds: true });
  expect(decide({ ...REFUSED, isLasting: true })).toMatchObject({ holds: false });
});
