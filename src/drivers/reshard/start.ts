import type { Arrangement } from "../../protocol/unit.js";
import type { Experience } from "../experience.js";
import { reshardKvBytes } from "../memory.js";
import type { Round } from "../rounds.js";
import type { Host, Server, SpawnOptions } from "../server/server.js";
import { ServerPair, type StartServer } from "./pair.js";
import { proveBothDirections } from "./proof.js";
import { switchIdle } from "./reload.js";

type Launch = (to: Arrangement, options: Partial<SpawnOptions>) => Promise<Server>;

/** Starts both layouts, proves that they switch rightly, times a switch for the policy, and leaves `to` serving. */
export async function startPair(
  host: Host,
  experience: Experience,
  to: Arrangement,
  launch: Launch,
  round: Round,
): Promise<ServerPair> {
  const kvBytes = reshardKvBytes(host.site, to.members.length);
  const start: StartServer = (layout, settings, owner) =>
    launch({ ...to, layout }, { reshard: { settings, kvBytes }, owner });
  const pair = await ServerPair.start(host, to.members, start, round);
  await proveBothDirections(host, pair, round);
  do await experience.time("reshard", pair.standby.layout, () => switchIdle(host, pair, round));
  while (pair.layout !== to.layout);
  return pair;
}
