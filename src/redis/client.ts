import { invalid, isObject } from '../checks.js';
import { SCRIPT } from './script/index.js';

type Method = (...args: never[]) => Promise<unknown>;

/** An ioredis or node-redis client, standalone or Cluster. */
export type RedisClient = { eval: Method } & ({ evalsha: Method } | { evalSha: Method });

/** Runs the script with these keys and this request, and gives its reply. */
export type RunScript = (keys: string[], request: string) => Promise<string>;

let digest: Promise<string> | undefined;

async function sha1(text: string): Promise<string> {
  const bytes = new Uint8Array(await crypto.subtle.digest('SHA-1', new TextEncoder().encode(text)));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Checks a client, and hides which kind it is. */
export function scriptRunner(value: unknown, name: string): RunScript {
  const client = (isObject(value) ? value : {}) as Record<string, (...args: unknown[]) => Promise<unknown>>;
  const isNodeRedis = typeof client.evalSha === 'function';
  if (!isNodeRedis && typeof client.evalsha !== 'function')
    throw invalid(name, 'an ioredis or node-redis client', value);
  const call = async (method: string, script: string, keys: string[], request: string): Promise<string> => {
    const args = isNodeRedis ? [{ keys, arguments: [request] }] : [keys.length, keys, request].flat();
    return String(await client[method](script, ...args));
  };
  return async (keys, request) => {
    digest ??= sha1(SCRIPT);
    try {
      return await call(isNodeRedis ? 'evalSha' : 'evalsha', await digest, keys, request);
    } catch (error) {
      // The cache is empty after a restart or failover. The rest of the message varies by version.
      if (!(isObject(error) && String(error.message).startsWith('NOSCRIPT'))) throw error;
      return call('eval', SCRIPT, keys, request);
    }
  };
}
