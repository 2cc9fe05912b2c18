import { type Check, invalid, isObject, isThenable, show } from './checks.js';

/** One check for each option. */
export type Checks<T> = { [Name in keyof T]-?: Check<T[Name]> };

function setField(into: unknown, name: string, value: unknown): void {
  (into as Record<string, unknown>)[name] = value;
}

/**
 * The options as a plain object, which is safe to spread. A class's getters and methods are in no loop or spread, so
 * they are looked for by the names of `known`.
 */
export function plainOptions(options: unknown, known: object, prefix = ''): Record<string, unknown> {
  if (options == null) return {};
  if (isObject(options) && Object.getPrototypeOf(options) === Object.prototype) return options;
  // A promise or a Map has no options to read, and would pass for the defaults.
  if (!isObject(options) || isThenable(options) || Symbol.iterator in options)
    throw invalid(`${prefix}options`, 'an object', options);
  return flatten(options, known);
}

function flatten(options: Record<string, unknown>, known: object): Record<string, unknown> {
  const names = Object.keys(known).filter((name) => name in options);
  for (const name in options) names.push(name);
  return Object.fromEntries(
    names.map((name) => {
      const value = options[name];
      return [name, typeof value === 'function' && !Object.hasOwn(options, name) ? value.bind(options) : value];
    }),
  );
}

/** Checks every given option and writes it to `into`. Unknown names are refused, and a missing value is skipped. */
export function readOptions<T, Into = Partial<T>>(
  options: unknown,
  checks: Checks<T>,
  prefix = '',
  into = {} as Into,
  set: (into: Into, name: string, value: unknown) => void = setField,
): Into {
  if (options == null) return into;
  const given = plainOptions(options, checks, prefix);
  for (const name in given) {
    const value = given[name];
    // `data` is the user's own, so there `null` is a value.
    if (value === undefined || (value === null && name !== 'data')) continue;
    if (!Object.hasOwn(checks, name)) {
      throw new TypeError(`Unknown ${prefix}option ${show(name)}; the options are ${Object.keys(checks).join(', ')}`);
    }
    set(into, name, checks[name as keyof T](value, prefix + name));
  }
  return into;
}
