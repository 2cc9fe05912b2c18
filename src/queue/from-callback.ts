import { callable } from '../checks.js';

/** Turns a function that ends with an error-first callback into one that returns a promise, ready for `wrap`. */
export function fromCallback<This, Args extends unknown[], Result = void>(
  fn: (this: This, ...args: [...Args, (error: unknown, result?: Result) => void]) => unknown,
): (this: This, ...args: Args) => Promise<Result> {
  callable(fn, 'fn');
  return function (...args) {
    return new Promise((resolve, reject) => {
      const callback = (error: unknown, result?: Result): void => (error ? reject(error) : resolve(result as Result));
      const returned = fn.call(this, ...args, callback);
      // An async worker that throws before it calls back would otherwise hold its slot for good.
      if (returned instanceof Promise) returned.catch(reject);
    });
  };
}
