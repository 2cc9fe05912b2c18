/**
 * A line beside a key's own, for tasks that wait for the same thing while others pass. Only its leader has a wake-up.
 * When the leader leaves, the next is called back, so a long line costs nothing while it waits.
 */
export interface SideLine<T> {
  /** Gives the time at which to ask about the task again: `until` for the leader, and `Infinity` for any other. */
  add(task: T, until: number): number;
  remove(task: T): void;
}
