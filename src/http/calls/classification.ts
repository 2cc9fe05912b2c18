import { flag } from '../../checks.js';
import { type Cost, namedAmounts } from '../../policies/cost.js';
import { readOptions } from '../../read-options.js';
import type { TaskContext } from '../../task/task.js';
import { type Duration, duration } from '../../time/duration.js';
import type { Verdict } from '../reading/verdict.js';

/** Your own judgement of an answer. What you leave out is judged as usual. */
export interface Classification {
  /** True holds the key and retries, whatever the method; false hands the answer to the caller. */
  refused?: boolean | undefined;
  /** How long to hold the key. Implies `refused`. */
  retryAfter?: Duration | undefined;
  /** Whether to try again, whatever the method. By itself it holds nothing. */
  retry?: boolean | undefined;
  /** What the call really cost. */
  cost?: Cost | undefined;
}

/** What a `classify` returns. */
// biome-ignore lint/suspicious/noConfusingVoidType: a function without a `return` must fit
export type Classified = Classification | undefined | void | Promise<Classification | undefined | void>;

const checks = { refused: flag, retryAfter: duration, retry: flag, cost: namedAmounts };

/** Lays the user's judgement over the usual one, and corrects the cost. */
export function applyClassification(answer: unknown, usual: Verdict, context: TaskContext): Verdict {
  const given = readOptions(answer, checks, 'classify ');
  const { retryAfter, refused = retryAfter === undefined ? undefined : true, cost } = given;
  if (cost) context.setCost(cost);
  const retry = given.retry ?? refused ?? usual.retry;
  const isClassified = (given.retry ?? refused) !== undefined;
  if (refused === undefined) return isClassified ? { ...usual, retry, isClassified, mayBeRunning: false } : usual;
  return { refused, wait: refused ? (retryAfter ?? usual.wait) : undefined, retry, isClassified };
}
