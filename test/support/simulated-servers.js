// Rate-limited servers on a fake clock, for the tests and the benchmark. The figures are the same on any machine.
import FakeTimers from '@sinonjs/fake-timers';

const sum = (times, from) => times.length - (times.findLastIndex((time) => time < from) + 1);

/** From the times of the accepted calls: how many more fit `now`, the ms to the reset, and to the next that fits. */
const ways = {
  fixed(times, now, { limit, interval }, state) {
    if (!(now < state.start + interval)) state.start = now;
    return { left: limit - sum(times, state.start), reset: state.start + interval - now };
  },
  aligned: (times, now, { limit, interval }) => ({
    left: limit - sum(times, now - (now % interval)),
    reset: interval - (now % interval),
  }),
  log(times, now, { limit, interval }) {
    const used = sum(times, now - interval + 1);
    return { left: limit - used, reset: (used > 0 ? times.at(-used) : now) + interval - now };
  },
  weighted(times, now, { limit, interval }) {
    const start = now - (now % interval);
    const before = sum(times, start - interval) - sum(times, start);
    const reset = start + interval - now;
    return { left: limit - sum(times, start) - Math.floor((before * reset) / interval), reset };
  },
  bucket(times, now, { limit, interval, burst = limit }, state) {
    const each = interval / limit;
    for (state.seen ??= 0; state.seen < times.length; state.seen++)
      state.fullAt = Math.max(state.fullAt ?? 0, times[state.seen]) + each;
    const untilFull = Math.max(0, (state.fullAt ?? 0) - now);
    const left = Math.floor(burst - untilFull / each + 1e-6);
    return { left, reset: untilFull + (left > 0 ? each : 0), retry: untilFull - (burst - 1) * each };
  },
  none: () => ({ left: Infinity }),
};

function counter(server) {
  const [times, state] = [[], {}];
  return (now) => {
    const { left, reset, retry = reset } = ways[server.counts](times, now, server, state);
    if (left > 0) times.push(now);
    return { ok: left > 0, remaining: Math.max(0, left - 1), reset, retry };
  };
}

function headersFor({ says, limit, burst = limit }, { ok, remaining, reset, retry }, now) {
  const seconds = (ms) => Math.ceil(ms / 1000);
  const wait = ok ? {} : { 'retry-after': seconds(retry) };
  const counts = { 'x-ratelimit-limit': burst, 'x-ratelimit-remaining': remaining, ...wait };
  return {
    nothing: {},
    'retry-after': wait,
    remaining: counts,
    delta: { ...counts, 'x-ratelimit-reset': seconds(reset) },
    epoch: { ...counts, 'x-ratelimit-reset': seconds(now + reset) },
    ietf: { ratelimit: `"q";r=${remaining};t=${seconds(reset)}`, 'ratelimit-policy': `"q";q=${burst}`, ...wait },
    openai: {
      'x-ratelimit-limit-requests': burst,
      'x-ratelimit-remaining-requests': remaining,
      'x-ratelimit-reset-requests': `${Math.ceil(reset)}ms`,
    },
  }[says];
}

/** The ms in which the server could have taken the calls. */
function shortestTime(server, calls, from) {
  const count = counter(server);
  let now = from;
  for (let left = calls; left > 0; ) {
    if (count(now).ok) left--;
    else now += Math.ceil(server.interval / server.limit / 20);
  }
  return now - from;
}

/**
 * Makes all calls at once, over `clients` clients from `makeClient(fetch)`. Each way takes 10 to 40 ms, and an accepted
 * call `work` ms more. Gives the refusals for each 100 calls, the calls lost, the ms taken and the share of the ideal pace.
 */
export async function playServer(makeClient, server, { calls = 600, work = 50, clients = 1, seed = 1, path } = {}) {
  let state = Math.imul(seed, 0x9e3779b9);
  const random = () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
  const began = Date.UTC(2026, 5, 1) + Math.floor(random() * (server.interval ?? 1));
  const clock = FakeTimers.install({ now: began, toFake: ['setTimeout', 'clearTimeout', 'Date', 'performance'] });
  const realRandom = Math.random;
  Math.random = random;
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const travel = () => sleep(10 + Math.floor(random() * 31));
  const count = counter(server);
  let [refusals, lastAccepted, succeeded, ended] = [0, began, 0, 0];

  async function fetch() {
    await travel();
    const answer = count(Date.now());
    const headers = headersFor(server, answer, Date.now());
    if (answer.ok) {
      lastAccepted = Date.now();
      await sleep(work);
    } else refusals++;
    const date = new Date().toUTCString();
    await travel();
    return new Response(null, { status: answer.ok ? 200 : 429, headers: { date, ...headers } });
  }

  try {
    const senders = Array.from({ length: clients }, () => makeClient(fetch));
    for (let n = 0; n < calls; n++) {
      senders[n % clients](`http://127.0.0.1${path?.(n) ?? '/items'}`)
        .then(({ ok }) => ok && succeeded++)
        .catch(() => {})
        .finally(() => ended++);
    }
    for (let idle = 0; ended < calls && idle < 100; idle = clock.countTimers() > 0 ? 0 : idle + 1)
      await clock.nextAsync();
  } finally {
    clock.uninstall();
    Math.random = realRandom;
  }
  const ms = lastAccepted - began;
  const pace = Math.min(1, shortestTime(server, succeeded, began) / ms);
  return { refusals: (100 * refusals) / calls, lost: calls - succeeded, ms, pace };
}
