// All that is taken from the host, and the ways around what some host lacks, wraps, or has only as a stub that throws.
// Other files use only the language, `setTimeout`, `console`, `AbortController`, `URL` and `Headers`.

type Later = (run: () => void) => unknown;

/** The async context of whoever pushed a task. */
export interface AsyncContext {
  runInAsyncScope<A>(fn: (argument: A) => void, thisArg: undefined, argument: A): void;
}

/** What is used of an `AsyncLocalStorage`. */
export interface AsyncLocal<Value> {
  run<Result>(value: Value, fn: () => Result): Result;
  getStore(): Value | undefined;
  disable(): void;
}

interface NodeModules {
  'node:async_hooks': {
    AsyncLocalStorage: new <Value>() => AsyncLocal<Value>;
    AsyncResource: new (type: string, options: object) => AsyncContext;
    executionAsyncResource(): object;
  };
  'node:diagnostics_channel': Record<'subscribe' | 'unsubscribe', (name: string, listener: unknown) => void>;
  'node:events': { errorMonitor: symbol };
  'node:util': { debuglog(section: string): ((format: string, text: string) => void) & { enabled?: boolean } };
}

interface Host {
  process?: {
    versions?: Record<string, string>;
    release?: { name?: string };
    nextTick?: Later;
    getBuiltinModule?<Name extends keyof NodeModules>(name: Name): NodeModules[Name];
  };
  setImmediate?: Later;
  AsyncLocalStorage?: { snapshot?(): AsyncContextRunner };
  EdgeRuntime?: string;
}

type AsyncContextRunner = <A>(fn: (argument: A) => void, argument: A) => void;

const host: Host & Partial<typeof globalThis> = globalThis;

/** Undefined if what is used is absent, or a stub that throws. */
function tryUsing<Result>(use: () => Result): Result | undefined {
  try {
    return use();
  } catch {
    return undefined;
  }
}

// Which host this is

/**
 * Whether timers and I/O belong to a request, as in workerd. There a timer dies with the request that set it, and its
 * id means another timer in another request.
 */
export const IS_REQUEST_BOUND: boolean = host.navigator?.userAgent === 'Cloudflare-Workers';

/** Node, Bun or Deno. Elsewhere `process` and `setImmediate` are imitations: React Native's is a microtask. */
const node = !IS_REQUEST_BOUND && tryUsing(() => host.process?.versions?.node) ? host.process : undefined;

/** Reaches a module of Node's without an import, so that bundlers for browsers see nothing to resolve. */
export function nodeModule<Name extends keyof NodeModules>(name: Name): NodeModules[Name] | undefined {
  return tryUsing(() => node?.getBuiltinModule?.(name));
}

/** Throws in a Node that has async contexts and no way to reach them, where a task would run as another caller. */
export function checkHost(): void {
  if (node?.release?.name && !node.getBuiltinModule) throw new Error('paceline needs Node 20.16, or 22.3 or later');
}

/** Prints a line if `NODE_DEBUG` names paceline. Otherwise there is nothing to print with. */
export function debugLog(): ((line: string) => void) | undefined {
  const log = tryUsing(() => nodeModule('node:util')?.debuglog('paceline'));
  return tryUsing(() => log?.enabled) ? (line) => log?.('%s', line) : undefined;
}

/** Bun and Deno have Node's diagnostics channels, and publish little on them. */
export function publishesRequests(): boolean {
  return node !== undefined && !node.versions?.bun && !node.versions?.deno;
}

// Time

/** Monotonic milliseconds. The global is looked up at each use, so fake timers work whenever they are installed. */
export function now(): number {
  return performance.now();
}

/** The epoch ms at which `now()` was 0, as far as the host knows. */
export function timeOrigin(): number {
  return performance.timeOrigin;
}

/** By the marks of sinon (and so of vitest and Jest), of Jest's legacy timers, and of node:test. */
function hasFakeTimers(): boolean {
  return 'clock' in setTimeout || /^bound #|mock/.test(setTimeout.name);
}

interface Timing {
  now(): number;
  setImmediate: Later | undefined;
  nextTick: Later | undefined;
}

function presentTiming(): Timing {
  return {
    now: performance.now.bind(performance),
    setImmediate: node && host.setImmediate,
    nextTick: node?.nextTick,
  };
}

/** Kept from the first moment without fake timers, which is usually the import. */
let realTiming = hasFakeTimers() ? undefined : presentTiming();

function timing(): Timing {
  if (!realTiming && !hasFakeTimers()) realTiming = presentTiming();
  return realTiming ?? presentTiming();
}

/**
 * The test goes by what the clock says, and not by which function says it: a tracer wraps timers without faking them.
 */
export function isClockReal(): boolean {
  return !hasFakeTimers() && Math.abs(timing().now() - now()) < 2;
}

// The event loop

/** False if it is absent or throws. */
function schedule(later: Later | undefined, run: () => void): boolean {
  return later !== undefined && tryUsing(() => [later(run)]) !== undefined;
}

/** Next.js's edge runtime has a stub, and logs a warning for each use of it. */
function newChannel(): MessageChannel | undefined {
  return host.EdgeRuntime ? undefined : tryUsing(() => new MessageChannel());
}

/** Runs after timers and I/O have had their turn. */
export function onNextTurn(run: () => void): void {
  if (schedule(timing().setImmediate, run)) return;
  // Better than a timeout, which a browser slows to one a second in a hidden tab.
  const channel = newChannel();
  if (!channel) {
    setTimeout(run, 0);
    return;
  }
  channel.port1.onmessage = () => {
    channel.port1.close();
    run();
  };
  channel.port2.postMessage(0);
}

/** Runs once the present code and all promise callbacks that follow from it are done. */
export function atEndOfTick(run: () => void): void {
  if (IS_REQUEST_BOUND) setTimeout(run, 0);
  // Asked for from a promise callback, Node's next tick comes after all the others.
  else void Promise.resolve().then(() => schedule(timing().nextTick, run) || onNextTurn(run));
}

/** Makes the error an uncaught exception. */
export function raise(error: unknown): void {
  queueMicrotask(() => {
    throw error;
  });
}

let keeper: (MessagePort & { ref?(): void; unref?(): void }) | undefined;
let keptFor = 0;

/**
 * Keeps the process alive for tasks that wait on no timer, as in a paused queue. A message port does it, because an
 * endless timer would send a user's `runAllTimers()` into a loop.
 */
export function keepAlive(hold: boolean): void {
  keptFor += hold ? 1 : -1;
  keeper ??= node && newChannel()?.port1;
  if (keptFor > 0) keeper?.ref?.();
  else keeper?.unref?.();
}

// Async context

const AsyncResource = nodeModule('node:async_hooks')?.AsyncResource;

/** Node's own stand-in for no options has no prototype, and is slow to read. */
const NO_OPTIONS = {};

/** The present async context, where the host has such a thing. Edge runtimes offer it as a global. */
export function presentContext(): AsyncContext | undefined {
  if (AsyncResource) return new AsyncResource('paceline', NO_OPTIONS);
  const run = host.AsyncLocalStorage && tryUsing(() => host.AsyncLocalStorage?.snapshot?.());
  return run && { runInAsyncScope: (fn, _, argument) => run(fn, argument) };
}

/** Where the host has no async context, the value lasts only until the function first returns. */
export function newAsyncLocal<Value>(): AsyncLocal<Value> {
  const hooks = nodeModule('node:async_hooks');
  if (hooks) return new hooks.AsyncLocalStorage();
  let current: Value | undefined;
  return {
    run(value, fn) {
      const outer = current;
      current = value;
      try {
        return fn();
      } finally {
        current = outer;
      }
    },
    getStore: () => current,
    disable() {},
  };
}

// Signals. React Native's have no `reason` and no `throwIfAborted`.

/** Why an aborted signal was aborted. */
export function abortReason(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  return Object.assign(new Error('This operation was aborted'), { name: 'AbortError' });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortReason(signal);
}

/** Aborts a controller of our own, whose signal then has the `reason` on any host. */
export function abortWith(controller: AbortController, reason: unknown): void {
  const { signal } = controller;
  if (!('reason' in signal)) Object.assign(signal, { reason });
  controller.abort(reason);
}

// Garbage collection

/** Where the host has no weak references, the target is kept. */
export function weakly<Target extends object>(target: Target): { deref(): Target | undefined } {
  return tryUsing(() => new WeakRef(target)) ?? { deref: () => target };
}

/** Gives a function that has `cleanUp` called with `held` once `target` is collected, if the host tells of that. */
export function onCollected<Held>(cleanUp: (held: Held) => void): (target: object, held: Held) => void {
  let registry: FinalizationRegistry<Held> | undefined;
  return (target, held) => {
    registry ??= tryUsing(() => new FinalizationRegistry(cleanUp));
    registry?.register(target, held);
  };
}

// The web's classes and functions. Jest's jsdom has few of them, so each is looked up only when it is used.

export function isRequest(value: unknown): value is Request {
  return typeof host.Request === 'function' && value instanceof host.Request;
}

export function globalFetch(): typeof fetch | undefined {
  return host.fetch;
}

/** What a relative URL is relative to. */
export function baseUrl(): string | undefined {
  return tryUsing(() => host.document?.baseURI ?? host.location?.href);
}

export function textOf(bytes: Uint8Array): string {
  return new TextDecoder().decode(bytes);
}

function hex(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** 16 hex digits. */
export function randomId(): string {
  return hex(crypto.getRandomValues(new Uint8Array(8)));
}

/** In hex. */
export async function hashOf(algorithm: 'SHA-1' | 'SHA-256', text: string): Promise<string> {
  return hex(new Uint8Array(await crypto.subtle.digest(algorithm, new TextEncoder().encode(text))));
}
