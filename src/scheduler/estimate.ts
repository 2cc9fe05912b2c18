import type { Budget } from '../policies/budget.js';
import type { Amounts, Policy, PolicyTask } from '../policies/policy.js';
import { tooCostly } from './affordability.js';
import type { Gate } from './gate.js';
import type { Task } from './task.js';

/** Copies of the rate policies, on which starts can be played out. */
class Rehearsal {
  readonly #copies = new Map<Budget, Policy | undefined>();
  readonly #now: number;

  constructor(now: number) {
    this.#now = now;
  }

  /** The first time from `from` at which the gate lets the cost through. */
  earliest(gate: Gate, task: PolicyTask, from: number): number {
    let time = Math.max(from, gate.heldUntil);
    for (const [budget, copy, amount] of this.#limitsOf(gate, task.cost)) {
      const wait = (copy ?? budget.policy).waitFor(amount, time, task);
      if (wait > 0 && wait < Infinity) time += wait;
    }
    return time;
  }

  charge(gate: Gate, cost: Amounts, at: number): void {
    for (const [, copy, amount] of this.#limitsOf(gate, cost)) copy?.charge(amount, at);
  }

  *#limitsOf(gate: Gate, cost: Amounts): Generator<[Budget, Policy | undefined, number]> {
    for (const budget of gate.owner.settings.enabled ? gate.budgets : []) {
      if (budget.amountOf(cost) === 0) continue;
      if (!this.#copies.has(budget)) {
        budget.settle(this.#now);
        const copy = budget.policy.clone?.();
        if (budget.held > 0) copy?.charge(budget.held, this.#now);
        this.#copies.set(budget, copy);
      }
      yield [budget, this.#copies.get(budget), budget.amountOf(cost)];
    }
  }
}

/** The ready tasks that would get their turn before `probe`, in order. */
function tasksAhead(probe: Task): Task[] {
  const { lanes, store } = probe.lane.owner;
  const turns = [...lanes.all().filter((lane) => lane !== probe.lane), probe.lane].flatMap((lane) => {
    const tasks = [...store.list(lane.key)].filter((task) => task.priority >= probe.priority);
    if (lane === probe.lane) tasks.push(probe);
    let round = 0;
    return tasks.map((task, index) => {
      round = task.priority === tasks[index - 1]?.priority ? round + 1 : 0;
      return { task, round };
    });
  });
  const order = turns.sort((a, b) => b.task.priority - a.task.priority || a.round - b.round).map(({ task }) => task);
  return order.slice(0, order.indexOf(probe));
}

/** The ms until a task would start if every call ended at once. Costs O(n log n) in the backlog. */
export function estimate(probe: Task): number {
  const { lane, spec, since: now } = probe;
  const { gate, settings } = lane.owner;
  if (settings.enabled && (tooCostly(gate, spec.cost) ?? tooCostly(lane, spec.cost))) return Infinity;
  const rehearsal = new Rehearsal(now);
  const lastStart = new Map<Gate, number>();
  let time = now;
  const keyReady = (task: Task): number => {
    const afterGap = (lastStart.get(task.lane) ?? task.since) + task.spec.gap;
    return rehearsal.earliest(task.lane, task.spec, Math.max(time, afterGap));
  };
  const passedOver = new Set<Gate>();
  for (const task of tasksAhead(probe)) {
    if (passedOver.has(task.lane)) continue;
    const ready = keyReady(task);
    // A key that waits on its own limits when the queue could go on is not ahead.
    if (task.lane !== lane && ready > rehearsal.earliest(gate, spec, time)) {
      passedOver.add(task.lane);
      continue;
    }
    time = rehearsal.earliest(gate, task.spec, ready);
    rehearsal.charge(gate, task.spec.cost, time);
    rehearsal.charge(task.lane, task.spec.cost, time);
    lastStart.set(task.lane, time);
  }
  time = Math.max(time, now + spec.delay);
  return rehearsal.earliest(gate, spec, keyReady(probe)) - now;
}
