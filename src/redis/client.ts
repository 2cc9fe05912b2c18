import { invalid, isObject, show } from '../checks.js';
import { hashOf } from '../platform.js';
import { reasonOf } from '../shared/errors.js';
import type { Backend, Reply, Request } from '../shared/protocol.js';
import { now } from '../time/clock.js';
import { withPeriods } from './calendars.js';
import { OTHER_TIME, SCRIPT, UNKNOWN_FORMAT } from './script/index.js';

type Method = (...args: never[]) => Promise<unknown>;

/** An ioredis, node-redis or @upstash/redis client, standalone or Cluster. */
export type RedisClient = { eval: Method } & ({ evalsha: Method } | { evalSha: Method });

/** Replies to a user without the rights, a server without scripts, or arguments that a client has garbled. */
const REFUSED_SET_UP =
  /NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|permission|can't run this command|unknown command|wrong number of arguments|not an integer|Number of keys|user_script|not the script's/i;
/**
 * Errors that end by themselves, though they come from inside the script: a full or busy server, a failover, or a slot
 * on the move.
 */
const PASSING =
  /OOM|MISCONF|LOADING|BUSY|READONLY|NOREPLICAS|MASTERDOWN|stale replica|TRYAGAIN|CLUSTERDOWN|cluster is down|non local key|slot not served|rehashing|fetch failed/;
const CONNECT_POLL = 5;

let digest: Promise<string> | undefined;

function replyIn(value: unknown): Reply {
  // @upstash/redis has parsed it already.
  const text = isObject(value) && 'granted' in value ? undefined : String(value);
  if (text !== undefined && !text.startsWith('{'))
    throw new Error(`the client gave ${show(value)}, not the script's reply`);
  const reply: Reply = text === undefined ? value : JSON.parse(text);
  // Lua's encoder cannot tell an empty list from an empty object.
  return {
    ...reply,
    refusals: Object.values(reply.refusals),
    freed: Object.values(reply.freed),
    balances: Object.values(reply.balances ?? []),
  };
}

/** Checks a client, and hides which kind it is. */
export function redisBackend(value: unknown, name: string): Backend {
  const client = (isObject(value) ? value : {}) as Record<string, (...args: unknown[]) => Promise<unknown>>;
  const isNodeRedis = typeof client.evalSha === 'function';
  if (!isNodeRedis && typeof client.evalsha !== 'function') {
    throw invalid(name, 'an ioredis or node-redis client, or one of @upstash/redis', value);
  }
  const isUpstash = !isNodeRedis && typeof client.scriptLoad === 'function';
  let hasAnswered = false;
  /** Redis's clock, less this process's. */
  let skew = 0;

  function call(method: string, script: string, keys: string[], request: string): Promise<unknown> {
    if (isNodeRedis) return client[method](script, { keys, arguments: [request] });
    return isUpstash ? client[method](script, keys, [request]) : client[method](script, keys.length, ...keys, request);
  }

  async function runScript(keys: string[], request: string): Promise<unknown> {
    digest ??= hashOf('SHA-1', SCRIPT);
    const hash = await digest;
    try {
      return await call(isNodeRedis ? 'evalSha' : 'evalsha', hash, keys, request);
    } catch (error) {
      // The cache is empty after a restart or failover. The rest of the message varies by version and client.
      if (!/(^|failed: )NOSCRIPT/.test(reasonOf(error))) throw error;
      return call('eval', SCRIPT, keys, request);
    }
  }

  /** The script does nothing if a calendar's periods are not those around its own time, and says what time that is. */
  async function ask(keys: string[], request: Request): Promise<Reply> {
    for (let tries = 0; tries < 3; tries++) {
      const reply = replyIn(await runScript(keys, JSON.stringify(withPeriods(request, Date.now() + skew))));
      skew = Number(reply.now) - Date.now();
      if (reply.granted !== OTHER_TIME) return reply;
    }
    throw new Error("Redis's clock keeps jumping");
  }

  /** Without an offline queue, a client rejects commands until it is first connected. That is no outage. */
  function isConnecting(): boolean {
    const { status, isReady } = client as Record<string, unknown>;
    return !hasAnswered && (status === 'connecting' || status === 'connect' || isReady === false);
  }

  return {
    async run(keys, request, timeout) {
      const giveUpAt = now() + 0.9 * timeout;
      for (;;) {
        const wasConnecting = isConnecting();
        try {
          const reply = await ask(keys, request);
          hasAnswered = true;
          return reply;
        } catch (error) {
          if (!(wasConnecting || isConnecting()) || now() + CONNECT_POLL >= giveUpAt) throw error;
          await new Promise((resolve) => setTimeout(resolve, CONNECT_POLL));
        }
      }
    },
    isHopeless(error, hasWorked) {
      const message = reasonOf(error);
      const isRefused = (error instanceof TypeError || REFUSED_SET_UP.test(message)) && !PASSING.test(message);
      // ioredis has been closed, or has given up connecting.
      const hasEnded = (client as Record<string, unknown>).status === 'end';
      return hasEnded || message.includes(UNKNOWN_FORMAT) || (isRefused && !hasWorked);
    },
  };
}
