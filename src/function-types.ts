// The types that a queue and a limiter have in common.

/** An option set to `undefined` or `null` counts as not given. */
export type Optional<T> = { [Name in keyof T]?: T[Name] | null | undefined };

// biome-ignore lint/complexity/noBannedTypes: any narrower type makes `(a, b = 1) => …` lose the type of `b`
export type SomeFunction = Function;

export type ArgumentsOf<Fn> = Fn extends (...args: infer Args) => unknown ? Args : never;

type ReturnOf<Fn> = Fn extends (...args: never) => infer Result ? Result : never;

/** Sends the other functions to the next overload. On `this`, it does not disturb the inference of `Fn`. */
export type IfResultIsKnown<Fn> = unknown extends ReturnOf<Fn> ? never : unknown;

type Promised<This, Args extends unknown[], Result> = (this: This, ...args: Args) => Promise<Awaited<Result>>;

/** The last four overloads of `Fn`, each with a plain promise as its result. */
type Plain<Fn, This = ThisParameterType<Fn>> = Fn extends {
  (...args: infer A): infer RA;
  (...args: infer B): infer RB;
  (...args: infer C): infer RC;
  (...args: infer D): infer RD;
}
  ? Promised<This, A, RA> & Promised<This, B, RB> & Promised<This, C, RC> & Promised<This, D, RD>
  : never;

type Extras<Fn> = keyof Fn | Exclude<keyof ReturnOf<Fn>, keyof Promise<unknown>>;

/**
 * A function, made to return a plain promise. One that already does keeps its very type, generics included. One whose
 * promise has more, as an SDK's has `.withResponse()`, loses that, since the wrapper's promise does not have it.
 */
export type Wrapped<Fn> = [ReturnOf<Fn>] extends [Promise<unknown>]
  ? [ReturnOf<Fn>] extends [never]
    ? Fn
    : [Extras<Fn>] extends [never]
      ? Fn
      : Plain<Fn>
  : Promised<ThisParameterType<Fn>, ArgumentsOf<Fn>, ReturnOf<Fn>>;
