import type { ServiceControls, WeightsRef, WeightUpdateAttempt } from "./controls.js";

export const layouts = ["ep", "tp", "cp"] as const;
export type Layout = (typeof layouts)[number];

/** One agent of a unit. */
export interface Member {
  /** The agent's node index in its unit. A replacement pod takes the same one. */
  node: number;
  /** An id that is new at every start of the process, so that an empty replacement is never taken for the old one. */
  instance: string;
}

/** A unit's layout and members in one epoch. With P devices a node, rank r is device r % P of `members[⌊r / P⌋]`. */
export interface Arrangement {
  /** The epoch grows with every attempted change of the unit, and is never reused. */
  epoch: number;
  layout: Layout;
  members: Member[];
}

/**
 * How an engine gets from one arrangement to the next. The built-in engine reshards `overlapped` or `inPlace`.
 * vLLM and SGLang use `sleep`, `surge` or `restart`, and vLLM can `reshard` with moeshift's plugin.
 */
export const strategies = ["overlapped", "inPlace", "sleep", "surge", "restart", "reshard"] as const;
export type Strategy = (typeof strategies)[number];

/** A change of layout, of members, or of both. Members of either side take part. */
export interface SwitchPlan {
  from: Arrangement;
  to: Arrangement;
  strategy: Strategy;
}

/** The nodes of either layout, in the same order on every node. */
export function participantsOf({ from, to }: SwitchPlan): Member[] {
  return [...new Map([...from.members, ...to.members].map((member) => [member.instance, member])).values()];
}

export function isMemberOf({ members }: Pick<Arrangement, "members">, { instance }: Pick<Member, "instance">): boolean {
  return members.some((member) => member.instance === instance);
}

/**
 * A command from the operator to a unit's agents. Commands may be lost or repeated: the operator resends one until the
 * agents' reports show its effect, and an agent ignores one that is stale or already in progress.
 */
export type UnitCommand =
  /** Drop every sequence and read shards from the checkpoint. This starts a unit, and recovers a broken one. */
  | { type: "load"; to: Arrangement; calibrate: boolean; controls?: ServiceControls }
  /** Get ready for `plan.to` while `plan.from` goes on serving. */
  | { type: "prepare"; plan: SwitchPlan; controls?: ServiceControls }
  /** Switch at a step boundary. It needs to reach only one member, since the others follow that one's report. */
  | { type: "commit"; epoch: number }
  /** Give up a switch that has not begun to commit. */
  | { type: "abort"; epoch: number }
  /** Get other weights ready while the present ones go on serving. */
  | ({ type: "stage"; weights: WeightsRef } & WeightUpdateAttempt)
  /** Give every sequence back, and put the staged weights in place. Like `commit`, it needs to reach only one member. */
  | ({ type: "apply" } & WeightUpdateAttempt)
  /** Give up an update that is not being applied. */
  | ({ type: "discard" } & WeightUpdateAttempt)
  /** Have the gateways move these members' requests elsewhere, because their pods are about to go. */
  | { type: "drain"; members: Member[] };
