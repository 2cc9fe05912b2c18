import { isObject } from '../../checks.js';

/** What is used of a Node stream, which is what node-fetch has for a body. */
export interface NodeStream {
  readonly readableLength: number;
  readonly _readableState?: { dataEmitted: boolean };
  read(size: number): Uint8Array | null;
  unshift(chunk: Uint8Array): void;
  resume(): void;
  destroy(error?: unknown): void;
  on(event: string, listener: (value: unknown) => void): this;
  off(event: string, listener: (value: unknown) => void): this;
}

export function isNodeStream(body: unknown): body is NodeStream {
  return isObject(body) && typeof body.pipe === 'function';
}

/** Whether sending a body uses it up. */
export function isOneShot(body: unknown): boolean {
  if (!isObject(body)) return false;
  return isNodeStream(body) || 'getReader' in body || Symbol.asyncIterator in body || typeof body.next === 'function';
}

const companions = /* @__PURE__ */ new WeakMap<object, unknown[]>();

/** Makes `companion` live as long as `owner`. */
export function keepWith(owner: object, companion: unknown): void {
  companions.set(owner, [...(companions.get(owner) ?? []), companion]);
}
