const WARNINGS = {
  'other write':
    'A function was not run again, since it may have written already. Queue each request by itself, or set `idempotent: true` if it is safe to repeat',
  'spent stream':
    'A function was not run again, since it has sent a stream, which is spent. Send a Buffer, or open the stream inside it and throw a RetryAfterError',
  requests:
    "A function sent more requests than its cost. They are charged, but did not wait for their turns. Give its client `limitFetch`, or turn the client's own retries off",
  unheard:
    'A function was run again although none of its requests was heard, as under a mocked fetch, so a write of its may be repeated. Set `idempotent: true` if that is safe',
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
