// The two gates that paceline/http gives each key.
import type { Charge } from '../task/charge.js';
import type { LimitSnapshot } from '../task/events.js';
import type { Spec } from '../task/spec.js';
import type { Answer } from './answer.js';

/** What a gate may know of the task's place in line. */
export interface Turn {
  /** The task may step out of line only for a wait of more ms than this. */
  readonly leastAside: number;
  /** The task's pool has a key in better health than this one. */
  readonly isPassedOver: boolean;
}

interface KeyGate {
  ask(task: Spec, now: number, turn: Turn): Answer;
  /** The task starts. Gives the chain of its charges, with any of the gate's own in front. */
  start(task: Spec, now: number, charges: Charge | undefined): Charge | undefined;
  /** When an idle key may be forgotten. */
  freshAt(): number;
  /** Forgets what it has found out. */
  reset(now: number): void;
}

/** A key's health, from best to worst. One that is shaky is up, but fails many calls. */
export const UP = 0;
export const SHAKY = 1;
export const DOWN = 2;
export const DOWN_FOR_LONG = 3;

/** Whether the key's server is up. */
export interface KeyHealth extends KeyGate {
  readonly isDown: boolean;
  /** How bad it is for this task. A pool tries a `SHAKY` key last, and passes over a worse one while it has a better. */
  level(task: Spec, now: number): number;
}

/** What is known of the work that waits. */
export interface Work {
  count: number;
  total(unit: string): number;
  /** The mean of recent runs, if there have been any. */
  runTime: number | undefined;
  maxTransit: number;
}

/** The limits that the key's server has shown. Some of them are for only some tasks. */
export interface KeyLessons extends KeyGate {
  /** False if it only keeps stated waits. */
  readonly isLearning: boolean;
  /** The ms for which a stated wait holds the whole key, though a request may yet show that it is narrower. */
  heldFor(now: number): number;
  list(): LimitSnapshot[];
  /** About how many ms they take to let the work through, or NaN. */
  timeFor(work: Work, now: number): number;
  /** With `shared`: holds in the store on only some tasks, each under a name. */
  readonly namedHolds: {
    /** The names of the holds to look up before the task starts. */
    unknownFor(task: Spec): string[];
    found(name: string, ms: number): void;
    /** The names of the holds that a reset lifts. */
    names(): string[];
  };
}

export interface KeyGates {
  health: KeyHealth | undefined;
  lessons: KeyLessons;
}
