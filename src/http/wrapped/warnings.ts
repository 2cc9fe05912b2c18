const WARNINGS = {
  'other write':
    'A function was not run again, since it may have written already. Queue each request by itself, or set `idempotent: true` if it is safe to repeat',
  'spent stream':
    'A function was not run again, since it has sent a stream, which is spent. Send a Buffer, or open the stream inside it and throw a RetryAfterError',
  requests:
    "A function sent more requests than its cost. They are charged, but did not wait for their turns. Give its client `limitFetch`, or turn the client's own retries off",
  unheard:
    'A function was not run again, since its requests cannot be heard here, so it may have written already. Set `idempotent: true` if it is safe to repeat, or give its client `limitFetch`',
};

export type Warning = keyof typeof WARNINGS;

/** Gives a function that prints each warning once. */
export function warnings(): (warning: Warning) => void {
  const printed = new Set<Warning>();
  return (warning) => {
    if (!printed.has(warning)) console.warn(`paceline: ${WARNINGS[warning]}.`);
    printed.add(warning);
  };
}
