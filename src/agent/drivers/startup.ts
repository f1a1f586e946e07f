import type { Arrangement, Layout } from "../../protocol/unit.js";
import { messageOf } from "../../support/errors.js";
import { startModeOf, supportedLayouts } from "./capabilities.js";
import type { DriverParts } from "./forwarder.js";
import { switchIdle } from "./reshard/reload.js";
import { EngineServer } from "./server/server.js";
import { PeerLost, type SyncRound } from "./sync-rounds.js";

/**
 * Starts the servers that `to` needs, together with the unit's other agents, and returns the one that will serve.
 * A server that still runs is kept, so that the death of one node in `tp` does not restart the others.
 */
export async function startServers(
  parts: DriverParts,
  to: Arrangement,
  calibrate: boolean,
  signal: AbortSignal,
): Promise<EngineServer> {
  const { context, rounds, servers, stats } = parts;
  const isColdStart = await rounds.run(`${to.epoch} census`, to.members, signal, async (round) => {
    const isReusable = ({ state, layout, members }: EngineServer): boolean =>
      state === "asleep" || (state === "awake" && layout === to.layout && members.length === 1);
    await servers.stop((server) => servers.mode.reshards || !isReusable(server));
    await stats.share(round);
    return (await round.allGather("emptiness", servers.isEmpty)).every(Boolean);
  });
  const ofPair = servers.startsPair(to)
    ? await tryPair(parts, to, calibrate && !stats.hasProbed(to.layout), signal)
    : undefined;
  if (ofPair) return ofPair;
  const pinnedToSleep = servers.mode.sleeps && context.config.settings.strategy !== undefined;
  if (isColdStart && (calibrate || pinnedToSleep)) await prewarm(parts, to, calibrate, signal);
  const probes = calibrate && isColdStart && !stats.hasProbed(to.layout);
  return servers.attempt(to.layout, signal, () =>
    rounds.run(`${to.epoch} load`, EngineServer.membersOf(context, to), signal, async (round) => {
      const server = await servers.bringUp(to, round);
      if (probes) await servers.probe(server, to, round);
      return server;
    }),
  );
}

/** Starts both layouts for `reshard`. If they fail their self-test, the unit falls back on another strategy. */
async function tryPair(
  { context, rounds, servers }: DriverParts,
  to: Arrangement,
  calibrate: boolean,
  signal: AbortSignal,
): Promise<EngineServer | undefined> {
  try {
    return await rounds.run(`${to.epoch} pair`, to.members, signal, async (round) => {
      const server = await servers.bringUp(to, round);
      const { pair } = servers;
      for (let turn = 0; pair && calibrate && turn < 2; turn++) {
        await switchIdle(context, pair, round);
        await servers.probe(pair.active, { ...to, layout: pair.layout }, round);
      }
      return server;
    });
  } catch (error) {
    await servers.stop();
    if (signal.aborted || error instanceof PeerLost) throw error;
    context.log.warn(`serving without reshard: ${messageOf(error)}`);
    servers.mode = startModeOf(context, to.members.length, messageOf(error));
    return undefined;
  }
}

/** Starts the other layout first, to time it and to leave it asleep. If it fails, the unit does without it. */
async function prewarm(
  { context, rounds, servers, stats }: DriverParts,
  wanted: Arrangement,
  calibrate: boolean,
  signal: AbortSignal,
): Promise<void> {
  const layout: Layout = wanted.layout === "tp" ? "ep" : "tp";
  const possible =
    supportedLayouts(context.adapter, context.config).offered.includes(layout) && !stats.avoided.has(layout);
  const probes = calibrate && !stats.hasProbed(layout);
  const other = { ...wanted, layout };
  const work = async (round: SyncRound): Promise<void> => {
    const votes = await round.allGather("plan", { possible, sleeps: servers.mode.sleeps });
    const sleeps = votes.every((vote) => vote.sleeps);
    if (!votes.every((vote) => vote.possible) || !(sleeps || probes)) return;
    const server = await servers.bringUp(other, round);
    if (probes) await servers.probe(server, other, round);
    await (sleeps ? servers.sleep(server, round) : stats.time("stop", layout, () => servers.stop()));
    await round.allGather("rehearsed", undefined);
  };
  try {
    await servers.attempt(layout, signal, () => rounds.run(`${wanted.epoch} rehearsal`, wanted.members, signal, work));
  } catch (error) {
    if (signal.aborted || error instanceof PeerLost) throw error;
    context.log.warn(`serving without ${layout}: ${messageOf(error)}`);
  }
}
