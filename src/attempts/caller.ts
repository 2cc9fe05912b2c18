import type { Caller, Task } from '../task/task.js';
import { IS_REQUEST_BOUND } from '../time/request-bound.js';
import type { Timer } from '../time/timer.js';
import { requestCaller } from './request-caller.js';

interface Host {
  process?: {
    getBuiltinModule?(name: string): { AsyncResource?: new (type: string, options: object) => Caller } | undefined;
  };
}

// Not an import, so that bundlers for browsers see nothing to resolve.
const AsyncResource = (globalThis as Host).process?.getBuiltinModule?.('node:async_hooks')?.AsyncResource;

/** Node's own stand-in for no options has no prototype, and is slow to read. */
const DEFAULTS = {};

/** Notes the present context as the task's, unless it has one, `keepContext` is off or the runtime has none. */
export function keepCaller(task: Task, keepContext: boolean, timer: Timer): void {
  if (IS_REQUEST_BOUND) task.caller ??= requestCaller(task, timer);
  else if (AsyncResource && keepContext) task.caller ??= new AsyncResource('paceline', DEFAULTS);
}
