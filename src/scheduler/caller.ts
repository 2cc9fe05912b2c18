/** The async context of whoever pushed a task. */
export interface Caller {
  runInAsyncScope<A>(fn: (argument: A) => void, thisArg: undefined, argument: A): void;
}

interface Host {
  process?: { getBuiltinModule?(name: string): { AsyncResource?: new (type: string) => Caller } | undefined };
}

// Not an import, so that bundlers for browsers see nothing to resolve.
const AsyncResource = (globalThis as Host).process?.getBuiltinModule?.('node:async_hooks')?.AsyncResource;

/** Undefined where the runtime has no async context. */
export function captureCaller(): Caller | undefined {
  return AsyncResource && new AsyncResource('paceline');
}
