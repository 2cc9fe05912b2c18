import { show } from '../../checks.js';
import { hashOf } from '../../platform.js';
import { byWallClock, Clock, type StoredClock, wallClock } from '../deciding/clock.js';
import { UnknownFormat } from '../deciding/tables.js';
import { type Backend, NO_REPLY, type Reply } from '../protocol.js';
import { answerOnce } from './answer-once.js';
import type { LimitStorage, StorageWrite } from './limit-storage.js';
import { Records } from './records.js';

/** Databases bound the length of a key. A longer one ends in its hash. */
const LONGEST_KEY = 200;
const HASH_LENGTH = 64;

/** A `LimitStorage`'s method, which may also go by the request's timeout. */
export type Transact = (...args: [...Parameters<LimitStorage['transact']>, timeout: number]) => Promise<void>;

/** The storage does not keep to its interface. */
class WrongShape extends TypeError {}

async function shortened(key: string): Promise<string> {
  if (key.length <= LONGEST_KEY) return key;
  return `${key.slice(0, LONGEST_KEY - HASH_LENGTH - 1)}#${await hashOf('SHA-256', key)}`;
}

function checkArguments(values: unknown, now: unknown, count: number): void {
  if (!Array.isArray(values) || values.length !== count)
    throw new WrongShape(`transact must call change with an array of one value for each of its ${count} keys`);
  const odd = values.find((value) => value != null && typeof value !== 'string');
  if (odd !== undefined)
    throw new WrongShape(`transact must give each value as the text that it was, got ${show(odd)}`);
  if (now != null && !Number.isFinite(now)) throw new WrongShape(`transact's now must be epoch ms, got ${show(now)}`);
}

async function run(
  transact: Transact,
  clock: Clock,
  ...[keys, request, timeout, isOvertaken]: Parameters<Backend['run']>
): Promise<Reply> {
  const [correcting, , freed] = keys;
  const prefix = correcting.slice(0, correcting.indexOf('}') + 1);
  const [common, trips] = [`${prefix}:clock`, `${prefix}:client:${request.client}`];
  const entries = [...request.limits, ...request.scopes].map(({ key }) => keys[key - 1]);
  // The first is the same for all of one name's requests, so a storage may lock that alone.
  const names = [common, correcting, freed, ...entries, ...(request.trip ? [trips] : [])];
  const isShort = names.every(({ length }) => length <= LONGEST_KEY);
  const storedAs = isShort ? names : await Promise.all(names.map(shortened));
  const keyFor = new Map(names.map((name, index) => [name, storedAs[index]]));
  const keyOf = (name: string): string => keyFor.get(name) as string;
  let outcome: { reply: Reply } | { error: unknown } | undefined;

  function change(values: (string | undefined)[], now?: number): StorageWrite[] {
    // By now the storage may have forgotten the later request, which has made the same refunds.
    if (isOvertaken()) {
      outcome = { reply: NO_REPLY };
      return [];
    }
    try {
      checkArguments(values, now, names.length);
      const byName = new Map(names.map((name, index) => [name, values[index] ?? undefined]));
      const advance = now == null ? (last: StoredClock) => clock.advance(last) : byWallClock;
      const records = new Records(byName, { common, freed }, now ?? wallClock(), advance);
      if (request.since !== undefined) records.wantFreed();
      outcome = { reply: answerOnce(records, trips, keys, request, keyOf) };
      return records.writes().map((write) => ({ ...write, key: keyOf(write.key) }));
    } catch (error) {
      outcome = { error };
      throw error;
    }
  }

  try {
    await transact([...storedAs], change, timeout);
  } catch (error) {
    // A storage may wrap what `change` has thrown.
    throw outcome && 'error' in outcome ? outcome.error : error;
  }
  if (!outcome) throw new WrongShape('transact must call change, and give a promise that resolves once it has written');
  if ('error' in outcome) throw outcome.error;
  return outcome.reply;
}

/** `isWrongSetUp` tells the errors that mean so as long as the storage has never worked. */
export function storageBackend(
  transact: Transact,
  isWrongSetUp: (error: unknown, lasted: number) => boolean = () => false,
): Backend {
  const clock = new Clock();
  return {
    run: (...args) => run(transact, clock, ...args),
    isHopeless(error, hasWorked, lasted) {
      // A `fetch` that fails throws a TypeError too, with the network's error for a cause.
      const isBug =
        error instanceof ReferenceError || (error instanceof TypeError && !/fetch|network/i.test(error.message));
      return (
        error instanceof UnknownFormat ||
        error instanceof WrongShape ||
        (!hasWorked && (isBug || isWrongSetUp(error, lasted)))
      );
    },
  };
}
