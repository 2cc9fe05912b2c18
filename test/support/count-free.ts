/** Takes turns until one would have to wait, and gives their number. */
export async function countFree(queue, options = {}) {
  let count = 0;
  while (
    await queue.take({ ...options, maxWait: 0 }).then(
      () => ++count,
      () => 0,
    )
  );
  return count;
}
