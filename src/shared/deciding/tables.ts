import type { StoredClock } from './clock.js';

/** A grant that is not yet dated, or a lease. */
export interface HeldRow {
  id: string;
  amount: number;
  deadline: number;
}

/** The stored state for the time of one transaction, wherever it is kept. */
export interface Tables {
  readonly clock: StoredClock;
  /** Nothing if the row is missing or has expired. */
  read<State>(key: string): State | undefined;
  /** The row goes once it has expired. `freed` is when it last gained room. */
  write(key: string, state: unknown, expires: number, freed?: number): void;
  remove(key: string): void;
  /** The keys with this prefix that have gained room. */
  freedSince(time: number, prefix: string): string[];
  held(key: string, id: string): HeldRow | undefined;
  /** The held grants whose deadline is no later than `time`, soonest first. */
  due(key: string, time: number): HeldRow[];
  hold(key: string, row: HeldRow): void;
  unhold(key: string, id: string): void;
}

/** What is stored cannot be read by this release. */
export class UnknownFormat extends Error {}

/** JSON has no infinity. Keys and ids are escaped or ours, but may still spell `null`. */
export function encode(state: unknown): string {
  return JSON.stringify(state).replace(/"[^"]*"|null/g, (text) => (text === 'null' ? '-1e999' : text));
}

/** Rows outlive their time by a second. */
export function expiryOf(expires: number, { now }: StoredClock): number {
  return Math.min(Math.max(expires, now) + 1000, 1e16);
}
