const numbers = /* @__PURE__ */ new WeakMap<object, number>();
let last = 0;

/** Text that is equal for two values only if they are the same object, or equal primitives. It keeps no object alive. */
export function identityOf(value: unknown): string {
  if (Object(value) !== value) return `${typeof value} ${String(value)}`;
  if (!numbers.has(value as object)) numbers.set(value as object, ++last);
  return `${numbers.get(value as object)}`;
}
