import { type CheckpointFolder, isUnchanged } from "../checkpoint.js";
import type { TopTokens } from "../server/probes.js";
import type { DriverContext } from "../server/server.js";
import { type Reloadable, type ReloadOutcome, reloadVerified } from "../server/verified-reload.js";
import { SampleStreams } from "../streams.js";
import type { SyncRound } from "../sync-rounds.js";
import type { ServerPair } from "./pair.js";
import { PluginClient } from "./plugin-client.js";

/** Switches a pair that has no requests. */
export async function switchIdle({ clock, log }: DriverContext, pair: ServerPair, round: SyncRound): Promise<void> {
  const listener = { tokens: () => undefined, refused: () => undefined };
  await pair.switch(new SampleStreams({ listener, clock, log }), round);
}

/**
 * Gives both layouts `weights`. `lastReload` is the outcome of this node's last reload, and `pair` is absent if one of its
 * servers has ended.
 */
export async function reloadPair(
  context: DriverContext,
  pair: ServerPair | undefined,
  weights: CheckpointFolder,
  lastReload: ReloadOutcome,
  round: SyncRound,
): Promise<ReloadOutcome> {
  const outcomes = await round.allGather("last reload", pair ? lastReload : "no pair");
  if (outcomes.includes("corrupted")) return "corrupted";
  if (!pair || outcomes.includes("no pair")) return "unverified";
  const proven = outcomes.every((one) => one === "reloaded");
  const outcome = await reloadVerified(reloadableOf(context, pair, round), pair.active.weights, weights, proven);
  pair.active.weights = pair.standby.weights = weights;
  return outcome;
}

/** Every result is the same on all nodes, so that all of them take the same steps. */
function reloadableOf(context: DriverContext, pair: ServerPair, round: SyncRound): Reloadable {
  const predictAfterSwitch = async (): Promise<TopTokens[][]> => {
    await switchIdle(context, pair, round);
    return round.allGather("predictions", await pair.active.predict(round));
  };
  return {
    // The experts are read once. The standby goes first, because it may write anything into the shared buffers.
    async reload(path) {
      await pair.standby.call("read its own weights", round, (control) =>
        new PluginClient(control).reloadOwnWeights(path),
      );
      // The ep server spans the nodes, so it must wait for the tp server of every node.
      await round.allGather("standby reloaded", undefined);
      await pair.active.call("read the weights", round, (control) => context.adapter.reload(control, path));
      await round.allGather("reloaded", undefined);
    },
    // Switching first also clears the KV cache of what the standby has written.
    predict: async () => [...(await predictAfterSwitch()), ...(await predictAfterSwitch())],
    async checksums() {
      const own = await pair.active.call("sum its weights", round, (control) => context.adapter.checksum(control));
      return round.allGather("checksums", own);
    },
    isIntact: async (checkpoint) => (await round.allGather("intact", isUnchanged(checkpoint))).every(Boolean),
  };
}
