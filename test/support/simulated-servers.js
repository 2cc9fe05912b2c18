// Plays clients against simulated servers on a fake clock, for the tests and the benchmark. The figures are the same
// on any machine.
import { installTimers } from './fakes.js';
import { gate, headersFor, shortestTime } from './server-rules.js';

/** Numbers from 0 up to 1, always the same for one seed. */
export function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b9);
  return () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
}

const TWO_DAYS = 172_800_000;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** What people write without a library: ten calls at a time, each retried ten times after a stated or doubling pause. */
export function retryLoop(fetch) {
  const waiting = [];
  let free = 10;
  return async (url) => {
    if (free-- <= 0) await new Promise((resolve) => waiting.push(resolve));
    let response = await fetch(url);
    for (let retry = 0; retry < 10 && !response.ok; retry++) {
      await sleep(Number(response.headers.get('retry-after')) * 1000 || 300 * 2 ** retry);
      response = await fetch(url);
    }
    free++;
    waiting.shift()?.();
    return response;
  };
}

/** The same loop, but a stated wait stops all ten. */
export function obedientLoop(fetch) {
  let heldUntil = 0;
  return retryLoop(async (url) => {
    while (Date.now() < heldUntil) await sleep(heldUntil - Date.now());
    const response = await fetch(url);
    heldUntil = Math.max(heldUntil, Date.now() + 1000 * Number(response.headers.get('retry-after')));
    return response;
  });
}

/**
 * Makes the calls, all at once or one `every` so many ms, over `clients` clients from `makeClient(fetch)`. Each way takes
 * `transit` ms, and an accepted call `work` ms more, which may be a range. Gives the refusals for each 100 calls, the
 * calls lost, the ms taken and the share of the ideal pace. With `callers`, so many each await one call before the next.
 *
 * Beside its rates (see `gate`), a server may take only so many `atOnce`, refuse by `chance`, and always refuse one
 * extra call in every `locked`. It refuses with a 429, or another `status`. In its `trouble`, from `at`
 * ms on for as long as that `lasts`, it `answers` with a status, is 'unreachable', or 'hangs' for half a minute.
 * `recovery` is the ms from then to the next accepted call. With `againAfter`, the job is played twice, and the time is
 * the second's.
 */
export async function playServer(makeClient, server, options = {}) {
  const {
    calls = 600,
    work = 50,
    clients = 1,
    seed = 1,
    path,
    every = 0,
    transit = [10, 40],
    callers,
    againAfter,
  } = options;
  const random = seeded(seed);
  const began = Date.UTC(2026, 5, 1) + Math.floor(random() * (server.interval ?? 1));
  const clock = installTimers(began, random);
  const travel = () => sleep(transit[0] + Math.floor(random() * (transit[1] - transit[0] + 1)));
  const draw = (ms) => (Array.isArray(ms) ? Math.round(ms[0] * (ms[1] / ms[0]) ** random()) : ms);
  const ask = gate(server, began);
  let [refusals, lastAccepted, succeeded, ended, running, worked] = [0, began, 0, 0, 0, 0];

  const { at: brokenAt = Infinity, lasts = 0, answers } = server.trouble ?? {};
  const mendedAt = began + brokenAt + lasts;
  let [recovery, jobBegan, total] = [undefined, began, calls];

  async function fail() {
    if (typeof answers === 'number') return new Response(null, { status: answers });
    if (answers === 'hangs') await sleep(30_000);
    throw new TypeError('fetch failed', { cause: { code: answers === 'hangs' ? 'ETIMEDOUT' : 'ECONNREFUSED' } });
  }

  async function fetch(url) {
    await travel();
    if (Date.now() >= began + brokenAt && Date.now() < mendedAt) return fail();
    const isUnlucky = server.chance > 0 && random() < server.chance;
    const isTurnedAway = isUnlucky || running >= server.atOnce || String(url).endsWith('/locked');
    const answer = isTurnedAway ? { ok: false, retry: draw(server.turnsAwayFor ?? 1000) } : ask(Date.now());
    const headers = headersFor(server, answer, Date.now());
    if (answer.ok) {
      const ms = draw(work);
      lastAccepted = Date.now();
      if (lastAccepted >= mendedAt) recovery ??= lastAccepted - mendedAt;
      worked += ms;
      running++;
      await sleep(ms);
      running--;
    } else refusals++;
    const date = new Date().toUTCString();
    await travel();
    return new Response(null, { status: answer.ok ? 200 : (server.status ?? 429), headers: { date, ...headers } });
  }

  let senders = [];
  try {
    senders = Array.from({ length: clients }, () => makeClient(fetch));
    const call = async (n) => {
      const send = senders[n % clients];
      const locked = n % server.locked === 3 && send(`http://127.0.0.1/items/${n}/locked`).catch(() => {});
      if (callers) await locked;
      await send(`http://127.0.0.1${path?.(n) ?? '/items'}`)
        .then(({ ok }) => ok && succeeded++)
        .catch(() => {})
        .finally(() => ended++);
    };
    const isOver = () => ended === total || Date.now() - began > TWO_DAYS;
    const playJob = async () => {
      let next = 0;
      const callInTurn = async () => {
        while (next < calls) await call(next++);
      };
      if (callers) Array.from({ length: callers }, callInTurn);
      else for (let n = 0; n < calls; n++) every > 0 ? setTimeout(call, n * every, n) : call(n);
      for (let idle = 0; !isOver() && idle < 100; idle = clock.countTimers() > 0 ? 0 : idle + 1)
        await clock.nextAsync();
    };
    await playJob();
    if (againAfter) {
      await clock.tickAsync(againAfter);
      [jobBegan, total] = [Date.now(), 2 * calls];
      await playJob();
    }
  } finally {
    // Locked items may still wait, and would keep the process alive.
    for (const { queue } of senders) queue?.clear();
    clock.uninstall();
  }
  const ms = lastAccepted - jobBegan;
  const underCap = server.atOnce ? worked / server.atOnce - worked / succeeded : 0;
  const ideal = Math.max(shortestTime(server, succeeded, began), underCap, (calls - 1) * every);
  return { refusals: (100 * refusals) / total, lost: total - succeeded, ms, recovery, pace: Math.min(1, ideal / ms) };
}
