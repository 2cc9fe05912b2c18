/** The main job, for any runtime: calls at the server's stated limit, each 0-40 ms on its way. */
export function makeJob({ slidingWindow, wrap }, { limitFetch }) {
  const call = wrap(
    async (url) => {
      await new Promise((resolve) => setTimeout(resolve, Math.random() * 40));
      const response = await send(url);
      return (await response.text()) === 'ok' ? response.status : 0;
    },
    { limits: [slidingWindow({ limit: 20, interval: 500 })], maxTransit: '1s' },
  );
  // No retries: a refusal must show.
  const send = limitFetch({ retry: 0 });
  return (url, calls) => Promise.all(Array.from({ length: calls }, () => call(url)));
}
