import { startChild } from './children.js';
import { eventually } from './programs.js';

export const MEMBER = new URL('./fleet-member.js', import.meta.url);

/** Four processes on one SQLite `file`, or on `postgres` or both Redis clients with wall clocks that are hours apart. Gives each one's start times. */
export async function runFleet(options) {
  const members = [0, 1, 2, 3].map((n) =>
    startChild(MEMBER, { ...options, useNodeRedis: n % 2 === 1, clockError: options.file ? 0 : (n - 2) * 3_600_000 }),
  );
  try {
    await eventually(() => members.every(({ messages }) => messages.length > 0));
    for (const member of members) member.send('go');
    await Promise.all(members.map((member) => member.exited));
    return members.map(({ messages }) => messages[1]);
  } finally {
    for (const member of members) member.kill();
  }
}
