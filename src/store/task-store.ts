/** What a store may read of a task. None of it changes while the task is in the store. */
export interface StoredTask {
  readonly priority: number;
  readonly key: string | undefined;
  readonly data: unknown;
}

/**
 * Holds the tasks that are ready to start, and decides their order. All methods are synchronous, and a store serves
 * one queue. Tasks without a key have the key `undefined`. A task with a delay or backoff is added when that ends, and
 * one that starts inside its own `push` is never added.
 */
export interface TaskStore<T extends StoredTask = StoredTask> {
  /**
   * `atFront` undoes the last `remove`: a `shared` queue takes tasks out to look ahead, and then puts them back. With
   * `inKeyOnly` too, a retry with `inOrder` goes to the front of its key and priority, and the keys' turns stay as they are.
   */
  add(task: T, atFront?: boolean, inKeyOnly?: boolean): void;
  /** `tookTurn` is true if the task starts, and false if it was cancelled or is about to be added again. */
  remove(task: T, tookTurn: boolean): void;
  /** The task whose turn it is, among the keys that are not blocked. */
  peek(): T | undefined;
  /** `peek` must pass over this key until it is unblocked. */
  block(key: string | undefined): void;
  unblock(key: string | undefined): void;
  /** The tasks of one key, blocked or not, in the order in which they would start. */
  list(key: string | undefined): Iterable<T>;
}
