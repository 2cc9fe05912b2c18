import type { Spec } from '../task/spec.js';

/** What paceline/http knows of whether a key's server is up. It is asked before the key's hold and limits. */
export interface KeyHealth {
  /** How bad it is: 0 for up, 1 for down, 2 for down for long. A pool passes over all but its best keys. */
  level(now: number): number;
  /** Nothing if the task may go, the time until which it waits, or the error with which it is rejected unsent. */
  ask(task: Spec, now: number, isPassedOver: boolean): number | Error | undefined;
  /** The task starts. */
  sent(task: Spec, now: number): void;
  /** When an idle key may be forgotten. */
  freshAt(): number;
  /** Ends an outage. */
  reset(): void;
}
