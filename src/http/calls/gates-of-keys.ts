import { DOWN_FOR_LONG, type KeyGates } from '../../limits/key-gates.js';
import type { Key } from '../../limits/scope.js';
import type { Policy } from '../../policies/policy.js';
import type { Core } from '../../queue/core.js';
import type { Spec } from '../../task/spec.js';
import { Parties, type PartiesHost } from '../accounts/parties.js';
import { Health } from '../health/health.js';
import type { OutageRule } from '../health/outage-options.js';
import { Learner } from '../learning/learner.js';
import type { LinesHost } from '../side-lines.js';
import type { Call } from './call.js';
import type { Journal } from './journal.js';
import { KeyMemory } from './key-memory.js';

/** The options that the gates go by. */
export interface GateSettings {
  maxRetryAfter: number;
  learn: boolean;
  outage: OutageRule | false;
  isShared: boolean;
}

const callOf = (task: Spec): Call | undefined => task.terms.hooks?.call as Call | undefined;

/** Gives a function that makes the health and the lessons of each key of one queue. */
export function gatesOfKeys(
  { maxRetryAfter, learn, outage, isShared }: GateSettings,
  core: () => Core,
  journal: Journal,
): (key: Key, others: readonly Policy[]) => KeyGates {
  const memory = new KeyMemory();
  const lines: LinesHost = { recall: (task) => core().recall(task), pooled: new Set() };

  return (key, others) => {
    const { name } = key;
    const host = {
      ...lines,
      maxRetryAfter,
      callOf,
      runsOneAtATime: (): boolean => core().runsOneAtATime(key),
      wake: (): void => core().wake(name),
      down: (error: unknown): void => journal.down(name, error),
      up: (duration: number): void => journal.up(name, duration),
    };
    const health = outage ? new Health({ ...host, ...memory.responsesOf(name), rule: outage, key }) : undefined;
    const newLearner: PartiesHost['newLearner'] = (accepted, stored) =>
      new Learner({
        tripOf: callOf,
        // With a rate limit given, there is no need to start gently.
        startsSlowly: others.every((policy) => policy.release),
        accepted,
        longestWait: maxRetryAfter,
        learned: (limit) => journal.learned(name, limit),
        shareToLeave: (task) => core().settings.shareToLeave(task),
        isDownForLong: (task, now) => health?.level(task, now) === DOWN_FOR_LONG,
        store: stored && ((trip, isOfGroup, ms) => stored.saveQuota(trip as Call, isOfGroup, ms)),
      });
    const lessons = new Parties({
      ...host,
      bans: outage !== false,
      store: isShared ? (held, ms) => core().holdNamed(name, held, ms) : undefined,
      newLearner: learn ? newLearner : undefined,
      accepted: () => memory.accepted(name),
      setAccepted: (count) => memory.setAccepted(name, count),
      held: (ms) => journal.held(name, ms),
    });
    return { health, lessons };
  };
}
