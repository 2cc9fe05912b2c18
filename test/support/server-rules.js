// How simulated servers count calls, and what they say of it.

const sum = (times, from) => times.length - (times.findLastIndex((time) => time < from) + 1);

/** From the times of the counted calls: how many more fit `now`, the ms to the reset, and to the next that fits. */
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
    return { left: limit - used, reset: (used > 0 ? times.at(-Math.min(used, limit)) : now) + interval - now };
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
  /** Every request moves the window's end, so only silence opens it. */
  elastic(times, now, { limit, interval }, state) {
    if (!(now < times.at(-1) + interval)) state.start = now;
    return { left: limit - sum(times, state.start), reset: interval };
  },
  none: () => ({ left: Infinity }),
};

/**
 * A function that judges a call by the server's rates: the one that it `counts`, one that it has `also`, a limit that
 * takes the first one's place `later`, and a `ban` after a refusal. A `strict` server counts refusals too.
 */
export function gate(server, began) {
  const counter = (rule) => ({ rule, times: [], state: {} });
  const [first, later] = [counter(server), counter({ ...server, ...server.later })];
  const others = server.also ? [counter(server.also)] : [];
  let bannedUntil = -Infinity;
  return (now) => {
    if (now < bannedUntil) return { ok: false, remaining: 0, reset: bannedUntil - now, retry: bannedUntil - now };
    const counters = [now - began >= server.later?.at ? later : first, ...others];
    const answers = counters.map(({ rule, times, state }) => ways[rule.counts](times, now, rule, state));
    const full = answers.find(({ left }) => left <= 0);
    for (const { rule, times } of counters) if (!full || rule.strict) times.push(now);
    if (full && server.ban) bannedUntil = now + server.ban;
    const [{ left, reset }] = answers;
    const answer = { ok: !full, remaining: Math.max(0, left - 1), reset, retry: full?.retry ?? full?.reset };
    return full && server.ban ? { ...answer, reset: server.ban, retry: server.ban } : answer;
  };
}

/** In its IETF policy, a bucket may have `stated` another limit than its size. */
export function headersFor({ says, limit, burst = limit, stated = burst }, { ok, remaining, reset, retry }, now) {
  const seconds = (ms) => Math.ceil(ms / 1000);
  const wait = ok ? {} : { 'retry-after': seconds(retry) };
  if (says === 'retry-after-ms') return ok ? {} : { 'retry-after-ms': Math.ceil(retry) };
  // Turned away before any counting.
  if (remaining === undefined) return says === 'nothing' || says === 'openai' ? {} : wait;
  const counts = { 'x-ratelimit-limit': burst, 'x-ratelimit-remaining': remaining, ...wait };
  return {
    nothing: {},
    'retry-after': wait,
    remaining: counts,
    delta: { ...counts, 'x-ratelimit-reset': seconds(reset) },
    epoch: { ...counts, 'x-ratelimit-reset': seconds(now + reset) },
    ietf: { ratelimit: `"q";r=${remaining};t=${seconds(reset)}`, 'ratelimit-policy': `"q";q=${stated}`, ...wait },
    openai: {
      'x-ratelimit-limit-requests': burst,
      'x-ratelimit-remaining-requests': remaining,
      'x-ratelimit-reset-requests': `${Math.ceil(reset)}ms`,
    },
  }[says];
}

/** The ms in which the server's rates could have taken the calls, from a client that is never refused. */
export function shortestTime(server, calls, began) {
  const ask = gate({ ...server, strict: false, ban: 0 }, began);
  let now = began;
  for (let left = calls; left > 0; ) {
    if (ask(now).ok) left--;
    else now += Math.ceil(server.interval / server.limit / 20);
  }
  return now - began;
}
