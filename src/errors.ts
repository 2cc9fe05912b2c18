const BRAND = /* @__PURE__ */ Symbol.for('paceline.error');

export function hasBrand(value: unknown, code: string | undefined): boolean {
  return (value as { [BRAND]?: string } | undefined)?.[BRAND] === code;
}

/** Gives each error a stable `name` and `code`, and an `instanceof` that works across copies of the package. */
export class PacelineError extends Error {
  /** Stable across releases, unlike the message. */
  readonly code: string;
  /** On an error with which a queue rejects a task: how many of its attempts have begun. */
  declare readonly attempts?: number;
  /** On an error with which an HTTP queue rejects a task: whether the server may have applied a write of the task. */
  declare readonly mayBeApplied?: boolean;

  constructor(name: string, code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = name;
    this.code = code;
    Object.defineProperty(this, BRAND, { value: code });
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: `this` is the class on the right of `instanceof`
    const type = this as { prototype: object; code?: string };
    // A user's subclass has no code of its own, so it matches its own instances alone.
    const branded = Object.hasOwn(type, 'code') && hasBrand(value, type.code);
    return branded || Object.prototype.isPrototypeOf.call(type.prototype, value as object);
  }
}

/** The task was removed by `cancel`, `clear` or `close({ cancel: true })`, or its `map` loop ended. */
export class CancelledError extends PacelineError {
  static readonly code: string = 'ERR_CANCELLED';
  constructor(message = 'The task was cancelled', options?: ErrorOptions) {
    super('CancelledError', 'ERR_CANCELLED', message, options);
  }
}

/** The task's cost can never fit one of its limits, or is in a unit that none of them counts. */
export class CostError extends PacelineError {
  static readonly code: string = 'ERR_COST';
  constructor(message = 'The cost can never fit', options?: ErrorOptions) {
    super('CostError', 'ERR_COST', message, options);
  }
}

/** The code of a `RetryAfterError`, by which a limiter knows one without its class. */
export const RETRY_AFTER = 'ERR_RETRY_AFTER';
