import { invalid } from '../checks.js';
import type { Scheduler } from '../scheduler/scheduler.js';
import type { Task } from '../scheduler/task.js';
import { HandleIndex } from '../scheduler/task-index.js';

/** The waiting tasks with this promise or id. */
export function findWaiting({ backlog }: Scheduler, handle: unknown): Task[] {
  const by = typeof handle === 'string' || typeof handle === 'number' ? 'id' : 'promise';
  if (by === 'promise' && typeof (handle as Promise<unknown> | undefined)?.then !== 'function') {
    throw invalid('task', "a push's promise or a task's id", handle);
  }
  return backlog.index(by, () => new HandleIndex((task) => task[by])).find(handle);
}
