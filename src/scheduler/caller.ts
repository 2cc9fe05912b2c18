import { IS_REQUEST_BOUND } from '../time/request-bound.js';
import { RequestCaller } from './request-caller.js';
import type { Task } from './task.js';

/** The async context of whoever pushed a task. */
export interface Caller {
  runInAsyncScope<A>(fn: (argument: A) => void, thisArg: undefined, argument: A): void;
}

interface Host {
  process?: { getBuiltinModule?(name: string): { AsyncResource?: new (type: string) => Caller } | undefined };
}

// Not an import, so that bundlers for browsers see nothing to resolve.
const AsyncResource = (globalThis as Host).process?.getBuiltinModule?.('node:async_hooks')?.AsyncResource;

/** Notes the present context as the task's, unless it has one, `keepContext` is off or the runtime has none. */
export function keepCaller(task: Task): void {
  if (IS_REQUEST_BOUND) task.caller ??= new RequestCaller(task);
  else if (AsyncResource && task.lane.owner.settings.keepContext) task.caller ??= new AsyncResource('paceline');
}
