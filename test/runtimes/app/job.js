/** The main job, for any runtime: calls at the server's stated limit, each 0-40 ms on its way. */
export function makeJob({ createLimiter, slidingWindow, wrap }, { limitFetch }, by = 'queue') {
  // No retries: a refusal must show.
  const send = by === 'queue' ? limitFetch({ retry: 0 }) : (url) => fetch(url);
  async function sendLate(url) {
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 40));
    const response = await send(url);
    return (await response.text()) === 'ok' ? response.status : 0;
  }
  const options = { limits: [slidingWindow({ limit: 20, interval: 500 })], maxTransit: '1s' };
  const call = by === 'queue' ? wrap(sendLate, options) : createLimiter(options).wrap(sendLate);
  return (url, calls) => Promise.all(Array.from({ length: calls }, () => call(url)));
}
