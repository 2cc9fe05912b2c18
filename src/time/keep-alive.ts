import { IS_REQUEST_BOUND } from './request-bound.js';

type Port = MessagePort & { ref?(): void; unref?(): void };

let channel: { port1: Port } | undefined;
let holders = 0;

/**
 * Keeps the process alive for tasks that wait on no timer, as in a paused queue. A message port does it, because an
 * endless timer would send a user's `runAllTimers()` into a loop.
 */
export function keepAlive(hold: boolean): void {
  holders += hold ? 1 : -1;
  if (IS_REQUEST_BOUND || !('process' in globalThis) || typeof MessageChannel !== 'function') return;
  channel ??= new MessageChannel();
  if (holders > 0) channel.port1.ref?.();
  else channel.port1.unref?.();
}
