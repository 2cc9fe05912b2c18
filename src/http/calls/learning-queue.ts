import type { Extension } from '../../queue/core.js';
import { makeQueue } from '../../queue/queue.js';
import type { Queue } from '../../queue/types.js';
import type { Spec } from '../../task/spec.js';
import { Learner, type Trip } from '../learning/learner.js';
import type { CallSettings } from './call.js';

/** What `limitFetch` and `createHttpQueue` each add to the queue that they have in common. */
export interface Client extends Partial<Pick<Extension, 'checks' | 'prepare' | 'configured'>> {
  tripOf(spec: Spec): Trip | undefined;
}

export function callSettings(options: { retry?: unknown; shared?: unknown }, maxRetryAfter = 3_600_000): CallSettings {
  return { maxRetryAfter, hasDefaultRetry: !options.retry, isShared: Boolean(options.shared) };
}

/** A queue with the defaults for HTTP, and a learner for each key. */
export function learningQueue(options: object, settings: CallSettings, client: Client): Queue {
  const { tripOf, checks = {}, prepare } = client;
  let isMade = false;
  const queue = makeQueue(
    { maxTransit: '1s', retry: 3, ...options },
    {
      checks,
      prepare,
      // With a rate limit given, there is no need to start gently.
      policyFor: (others) =>
        new Learner(
          (task) => tripOf(task as Spec),
          others.every((policy) => policy.release),
          settings.maxRetryAfter,
        ),
      configured(changes) {
        if (isMade && changes.retry) settings.hasDefaultRetry = false;
        client.configured?.(changes);
      },
    },
  );
  isMade = true;
  return queue;
}
