import type { ControlsStatus, MoEService } from "../../src/api/moe-service.js";
import { longestOutageMs } from "../../src/api/moe-service-spec.js";
import { type ControlOutcome, type ControlRequest, initialWeights } from "../../src/protocol/controls.js";
import { hashOf } from "../shared/names.js";
import { agentsOf, UnitWeights } from "../shared/observed-unit.js";
import { timestamp } from "../shared/status.js";
import type { PlannedUnit } from "./plan-service.js";
import { isUp } from "./unit-plan.js";

const keptOutcomes = 8;
const builtinUpdateMs = 600_000;
/** A unit that could not get the service's weights tries again this often. */
const retryMs = 10_000;

/**
 * Returns the service's next pause and weight state, and adds the commands of a weight update to each unit's actions.
 *
 * An update is staged on every unit that is up, then applied on all, and only then becomes `weights`. Agents generate
 * no token from any other weights, so if it fails anywhere, no client has seen it, and the units that applied it go
 * back. `unconfirmed` are the serials that gateways already use, having seen every agent apply them.
 */
export function planControls(
  { spec, status }: MoEService,
  requests: ControlRequest[],
  planned: PlannedUnit[],
  nowMs: number,
  unconfirmed: number[] = [],
): ControlsStatus | undefined {
  if (!status?.controls && requests.length === 0) return undefined;
  const model = hashOf(spec.model);
  let controls: ControlsStatus = status?.controls ?? { revision: 0, model, lastSerial: 0, outcomes: [] };
  if (controls.model !== model) {
    controls = change(endUpdate(controls, { error: "spec.model was changed" }), { model, weights: undefined });
  }
  if (controls.update && unconfirmed.includes(controls.update.weights.serial)) controls = confirm(controls);
  const timeoutMs = spec.engine === "builtin" ? builtinUpdateMs : longestOutageMs(spec);
  controls = finishUpdateIfDone(controls, planned, nowMs, timeoutMs);
  // One request is accepted per reconcile, so that no outcome drops off the list before it has been stored.
  const next = requests.find(
    ({ id, change: { type } }) =>
      !controls.outcomes.some((outcome) => outcome.id === id) && !(type === "update" && controls.update),
  );
  if (next) controls = acceptRequest(controls, next, nowMs);
  planWeightCommands(controls, planned, nowMs);
  return controls;
}

function acceptRequest(
  controls: ControlsStatus,
  { id, change: wanted }: ControlRequest,
  nowMs: number,
): ControlsStatus {
  if (wanted.type !== "update") {
    return withOutcome(change(controls, { paused: wanted.type === "pause" ? wanted.mode : undefined }), { id });
  }
  const serial = controls.lastSerial + 1;
  const weights = { serial, version: wanted.version ?? String(serial), path: wanted.path, offer: wanted.offer };
  return change(controls, { lastSerial: serial, update: { id, weights, startedAt: timestamp(nowMs) } });
}

function finishUpdateIfDone(
  controls: ControlsStatus,
  planned: PlannedUnit[],
  nowMs: number,
  timeoutMs: number,
): ControlsStatus {
  if (!controls.update) return controls;
  const { weights, startedAt } = controls.update;
  const failed = planned
    .flatMap(({ observed }) => agentsOf(observed.slots))
    .filter(({ update }) => update?.serial === weights.serial && update.failure);
  const worst = failed.find(({ update }) => update?.failure?.permanent) ?? failed[0];
  if (worst?.update?.failure) {
    const { message, permanent } = worst.update.failure;
    return endUpdate(controls, { error: `unit ${worst.unit} node ${worst.node}: ${message}`, permanent });
  }
  const up = unitsUp(planned);
  if (up.length > 0 && up.every(({ state }) => state.holds(weights))) return confirm(controls);
  // An operator that has just started does not know yet how far the update got without it.
  const awaitingReport = up.some(({ entry }) => entry.observed.slots.some((slot) => slot.awaitingReport));
  if (awaitingReport || nowMs - Date.parse(startedAt) <= timeoutMs) return controls;
  const cause = up.length > 0 ? "the units did not take the weights" : "no unit served";
  return endUpdate(controls, { error: `${cause} within ${timeoutMs / 1000} s` });
}

function planWeightCommands(
  { update, weights: present = initialWeights }: ControlsStatus,
  planned: PlannedUnit[],
  nowMs: number,
): void {
  const weights = update?.weights ?? present;
  const up = unitsUp(planned);
  const apply = !update || up.every(({ state }) => state.hasStaged(weights));
  for (const { entry, state } of up) {
    const { unit, observed } = entry;
    if (unit.phase !== "Serving" || !unit.target || !observed.allServe(unit.target)) continue;
    const failure = state.failure(weights);
    // Retries happen in the first second of each period, so no state has to be kept between them.
    const command = state.next(weights, { apply, begin: !failure || nowMs % retryMs < 1100 });
    if (command) entry.actions.push({ type: "send", command });
    if (update || state.holds(weights)) continue;
    const cause = failure ? `: ${failure.message}` : "";
    entry.stale = true;
    entry.unit = { ...unit, message: `it takes no requests until it has weights ${weights.version}${cause}` };
  }
}

function unitsUp(planned: PlannedUnit[]): { entry: PlannedUnit; state: UnitWeights }[] {
  return planned.flatMap((entry) => {
    const { unit, observed, removed } = entry;
    return isUp(unit) && unit.target && !removed ? [{ entry, state: new UnitWeights(observed, unit.target) }] : [];
  });
}

function change(controls: ControlsStatus, changes: Partial<ControlsStatus>): ControlsStatus {
  return { ...controls, ...changes, revision: controls.revision + 1 };
}

function confirm(controls: ControlsStatus): ControlsStatus {
  const weights = controls.update?.weights;
  return { ...endUpdate(controls, { version: weights?.version }), weights };
}

function endUpdate(controls: ControlsStatus, outcome: Omit<ControlOutcome, "id">): ControlsStatus {
  const { update } = controls;
  return update ? withOutcome(change(controls, { update: undefined }), { id: update.id, ...outcome }) : controls;
}

function withOutcome(controls: ControlsStatus, outcome: ControlOutcome): ControlsStatus {
  return { ...controls, outcomes: [...controls.outcomes, outcome].slice(-keptOutcomes) };
}
