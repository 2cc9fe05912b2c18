/**
 * Internal properties that the build shortens, since a user's minifier cannot know that it may. The most used are first.
 *
 * A name is shortened wherever it stands in `src`. List none that is looked up as a string, or that is known outside: to
 * users, a stored format, another library, or a policy of an earlier release. `test/structure.test.ts` checks what the
 * types show of that. Add new names at the end, so that two installed releases agree on the others.
 */
const NAMES = `
  task spec first ofKey terms extras callers budget loop sortKey settings budgets remote heard ready change items
  backlog blocked runner fault builtIn failures rank router group isWaiting extend caller previous timer asideUntil
  emitter upcoming heapIndex amountOf wake charges inLine rest misfit isStale move toArray isTurn lastFinish isQuiet
  detach hasFreeSlot abortion room era users isEmpty hooks throttles isForgotten alarm runTime isBusy isBounded correct
  isBehind keyless forgetBinding tasksChanged beginRound endRound missed deadlines restartTimeout isPlain heapOrder
  policies byRank isThrottled isOfKey refusal keepAsyncContext soonest offer dropLate asyncContext watchers afterSwap
  spared isHeld guests ticket isWanted setPolicies waitOf blockerOf lastReadyAt note waitError becomeBusy faultSoon
  placeTaken ignores scheduler admit slots wasCalled fire plainTerms heap keepsUntil isInLine asideFor hadTurn
  standAside watchIfWaiting updated returned holdsSlot checked part ended startAtOnce limitWait indexCaller hasOverdue
  waitsForServer retrying abandon refusalOf isClosed taskChecks hasOwnKeys abandoned policyFor answered copies giveBack
  canEverFit ring generatedId dateBy arm closeAccounts handTo isCharged corrected moves lessons endsAt lines wakeSoon
  reconsider checkKey served knownWait checkCost joinForQueue joinForKey setAside isFinal dueAt divide onFailure places
  blocker setBlocked runSoon hasEnded mayStart expireOverdue announce outlast conclude ringDue openUntil snapshots
  lastError lastOfTop setAvailable resetIn inherit binding claim holdsEnd withdraw limitsChanged ownUnits checkHold
  lastWord isHandedBack maps askAgain replan mayGrant together flushed configured isSpared create count total owner
  left added info others accept listen results begin seenAt readUpdate startTimeout giveChance outcomes prepareForStore
  rewind adopt spentUntil isUnasked
`;

const LETTERS = 'etnirsoaulcdhfpmybgk';

function shortName(index: number): string {
  const first = LETTERS[index % LETTERS.length];
  return index < LETTERS.length ? first : first + LETTERS[Math.floor(index / LETTERS.length) - 1];
}

export const internalNames = NAMES.trim().split(/\s+/);

/** For esbuild. The names are fixed, so that the ES module and the CommonJS copy can share a policy or a queue. */
export const shortNames = {
  mangleProps: new RegExp(`^(${internalNames.join('|')})$`),
  mangleCache: Object.fromEntries(internalNames.map((name, index) => [name, shortName(index)])),
};
