import { isObject } from '../checks.js';
import { type Abortable, follow } from '../signals.js';

/** How many members of an object or array are looked at. A result that carries a stream is a small wrapper. */
const MOST_MEMBERS = 16;

/**
 * The values in a list or a plain object. Sockets and the insides of a client's objects are left out: they outlive the
 * call, and would keep a listener for each.
 */
function membersOf(value: object): unknown[] {
  const members = Array.isArray(value) ? value : value.constructor === Object ? Object.values(value) : [];
  return members.slice(0, MOST_MEMBERS).filter((member) => !member?.write);
}

/** What may still be read from a result: itself, a response's body, or one of those inside a wrapper or a list. */
function streamsIn(value: unknown, depth: number): object[] {
  if (!isObject(value)) return [];
  try {
    if (Symbol.asyncIterator in value || 'getReader' in value) return [value];
    if (depth === 0) return [];
    const all = new Set([value.body, value.response, value.stream, value.data, ...membersOf(value)]);
    return [...all].flatMap((member) => streamsIn(member, depth - 1));
  } catch {
    // A getter or a proxy of the user's refused the look.
    return [];
  }
}

/** Lets the signals go on reaching the target for as long as a stream in `result` lives. */
export function outlast(result: unknown, given: (AbortSignal | undefined)[], target: Abortable): void {
  const signals = given.filter((signal) => signal !== undefined);
  for (const stream of signals.length > 0 ? streamsIn(result, 2) : []) {
    for (const signal of signals) follow(signal, target, stream);
  }
}

/**
 * Keeps the signals of callers who share a result connected to its stream, which is aborted once all of them have
 * aborted.
 */
export function outlastAll(result: unknown, signals: (AbortSignal | undefined)[], target: Abortable): void {
  if (signals.includes(undefined)) return;
  let aborted = 0;
  function abort(reason: unknown): void {
    while (signals[aborted]?.aborted) aborted++;
    if (aborted === signals.length) target.abort(reason);
  }
  outlast(result, signals, { abort });
}
