// paceline/http's two clients behind one face, so that a test or a benchmark can run through both.
import { channel } from 'node:diagnostics_channel';

const [created, answered, broken] = ['create', 'headers', 'error'].map((name) => channel(`undici:request:${name}`));

/** Makes a mock tell of its requests as Node's `fetch` does, so that a queue hears them. */
export function audible(fetch) {
  return async (input, init = {}) => {
    const { origin, pathname: path } = new URL(input);
    const headers = [...new Headers(init.headers)].flat();
    const request = { method: init.method?.toUpperCase() ?? 'GET', origin, path, headers, contentLength: 0 };
    created.publish({ request });
    try {
      const response = await fetch(input, init);
      answered.publish({ request, response: { statusCode: response.status, headers: [...response.headers].flat() } });
      return response;
    } catch (error) {
      broken.publish({ request, error: error?.cause ?? error });
      throw error;
    }
  };
}

/**
 * Gives `[name, make]` for each client of a build of paceline/http. `make` takes the options of `limitFetch`, and gives
 * something like its result. The wrapped function is heard only if `isHeard`, which is slower.
 */
export function bothClients({ createHttpQueue, limitFetch }, isHeard = true) {
  function wrapped({ fetch, key = ({ url }) => new URL(url).origin, ...options }) {
    const [queue, send] = [createHttpQueue(options), isHeard ? audible(fetch) : fetch];
    const wrap = (idempotent) =>
      queue.wrap(({ signal }, url, init) => send(url, { ...init, signal }), {
        context: true,
        idempotent,
        key: (url) => key({ url }),
        signal: (_url, init) => init?.signal,
        priority: (_url, init) => (init?.priority === 'high' ? 1 : 0),
      });
    // As in a program, each kind of request has a function of its own.
    const functions = {};
    const call = (url, init = {}) => {
      const isRepeatable = !/POST|PATCH/i.test(init.method) || new Headers(init.headers).has('idempotency-key');
      const kind = `${isRepeatable} ${init.method} ${url.split('/').slice(2, 4)}`;
      functions[kind] ??= wrap(isRepeatable);
      return functions[kind](url, init);
    };
    return Object.assign(call, { queue });
  }
  return [
    ['limitFetch', limitFetch],
    ['createHttpQueue', wrapped],
  ];
}
