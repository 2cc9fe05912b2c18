/** A value as an error message shows it. Objects are named, not printed: they may hold secrets. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'bigint') return `${value}n`;
  if (Array.isArray(value)) return 'an array';
  if (isThenable(value)) return 'a promise';
  if (value instanceof Map || value instanceof Set) return `a ${value.constructor.name}`;
  return isObject(value) ? 'an object' : String(value);
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof value.then === 'function';
}

/** Text that may be a connection string or a token, given in the wrong place. */
const MAY_BE_SECRET = /:\/\/|[@=]|[^\s/]{20}/;

/** The error for a bad option: it names the option, what it takes and what it got. */
export function invalid(name: string, takes: string, got: unknown, Type = TypeError): Error {
  const shown = typeof got === 'string' && MAY_BE_SECRET.test(got) ? 'a string' : show(got);
  return new Type(`${name} must be ${takes}, got ${shown}`);
}

/** Returns the checked form of an option's value, or throws. */
export type Check<T> = (value: unknown, name: string) => T;

/** A number as text, as the environment gives it. `Number` alone would also take '' and hex. */
export const DECIMAL = /^\s*[+-]?((\d+(\.\d+)?|\.\d+)(e[+-]?\d+)?|Infinity)\s*$/;

export function numberCheck(takes: string, accepts: (value: number) => boolean): Check<number> {
  return (value, name) => {
    const isPlain = typeof value === 'bigint' || (typeof value === 'string' && DECIMAL.test(value));
    if (typeof value !== 'number' && !isPlain) throw invalid(name, takes, value);
    if (!accepts(Number(value))) throw invalid(name, takes, value, RangeError);
    return Number(value);
  };
}

export function wholeFrom(least: number): Check<number> {
  return numberCheck(`a whole number of ${least} or more, or Infinity`, (n) => n >= least && Math.floor(n) === n);
}

export const finite = /* @__PURE__ */ numberCheck('a finite number', (n) => Number.isFinite(n));
export const positive = /* @__PURE__ */ numberCheck('a finite number above 0', (n) => n > 0 && n < Infinity);
export const notNegative = /* @__PURE__ */ numberCheck('a finite number of 0 or more', (n) => n >= 0 && n < Infinity);

export function text(value: unknown, name: string): string {
  if (typeof value !== 'string') throw invalid(name, 'a string', value);
  return value;
}

/** For keys and names, where a number is the same as its text. */
export function nameOrNumber(value: unknown, name: string): string {
  return Number.isFinite(value) || typeof value === 'bigint' ? `${value}` : text(value, name);
}

export function flag(value: unknown, name: string): boolean {
  if (typeof value === 'string' && /^(true|false|1|0)$/i.test(value.trim())) return /t|1/i.test(value);
  if (value === 0 || value === 1) return value === 1;
  if (typeof value !== 'boolean') throw invalid(name, 'true or false', value);
  return value;
}

export function callable<F = (...args: unknown[]) => unknown>(value: unknown, name: string): F {
  if (typeof value !== 'function') throw invalid(name, 'a function', value);
  return value as F;
}

/** Checks an object by its methods, since `instanceof` fails across realms and package copies. */
export function withMethods<T>(takes: string, ...methods: string[]): Check<T> {
  return (value, name) => {
    if (isObject(value) && methods.every((method) => typeof value[method] === 'function')) return value as T;
    throw invalid(name, takes, value);
  };
}

/** For an option that is a value, or a function that gives one. */
export function orFunction<T>(check: Check<T>): Check<T | ((argument: unknown) => T | undefined)> {
  return (value, name) => (typeof value === 'function' ? (value as () => T) : check(value, name));
}
