import type { Scheduler } from './scheduler.js';
import type { Settings } from './settings.js';

/** Applies checked options to a live queue: all of them, or none if `perKey` or the remote throws. */
export function reconfigure(owner: Scheduler, changes: Partial<Settings>): void {
  const { settings, gate, lanes, turnstile } = owner;
  const { limits, perKey } = changes;
  if (limits) owner.remote?.accept(limits);
  const regate = limits !== undefined || perKey !== undefined || changes.enabled !== undefined;
  const rebuilt = (regate ? lanes.all() : [])
    .filter((lane) => !lane.spent)
    .map((lane) => ({
      lane,
      policies: perKey && lane.key !== undefined ? lanes.policiesFor(lane.key, perKey) : lane.policies,
    }));

  Object.assign(settings, changes);
  owner.freeze();
  if (limits) gate.setPolicies(limits);
  for (const { lane, policies } of rebuilt) {
    turnstile.withdraw(lane);
    if (limits || perKey) lane.setPolicies(policies, gate.budgets);
  }
  for (const { lane } of rebuilt) lanes.rest(lane);
  if (settings.paused || regate) turnstile.standAside();
  if (regate) for (const each of [gate, ...rebuilt.map(({ lane }) => lane)]) owner.limitsChanged(each, true);
  owner.thaw();
  owner.pump();
}
