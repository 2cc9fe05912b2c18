/** One value for the whole process, even where the ESM and CJS copies of the package are both loaded. */
export function processWide<T>(name: string, create: () => T): T {
  const scope = globalThis as unknown as Record<symbol, T | undefined>;
  const key = Symbol.for(`paceline.${name}`);
  scope[key] ??= create();
  return scope[key];
}
