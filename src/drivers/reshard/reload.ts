import { type Checkpoint, isUnchanged } from "../checkpoint.js";
import type { Round } from "../rounds.js";
import type { Prediction } from "../server/predictions.js";
import type { Host } from "../server/server.js";
import { Streams } from "../streams.js";
import { type Reloadable, type ReloadOutcome, reloadVerified } from "../verified-reload.js";
import type { ServerPair } from "./pair.js";
import { Plugin } from "./plugin.js";

/** Switches a pair that has no requests. */
export async function switchIdle({ clock, log }: Host, pair: ServerPair, round: Round): Promise<void> {
  const listener = { tokens: () => undefined, refused: () => undefined };
  await pair.switch(new Streams({ listener, clock, log }), round);
}

/** Gives both layouts `weights`. `proof` is the outcome of this node's last reload. A pair that has lost a server is absent. */
export async function reloadPair(
  host: Host,
  pair: ServerPair | undefined,
  weights: Checkpoint,
  proof: ReloadOutcome,
  round: Round,
): Promise<ReloadOutcome> {
  const proofs = await round.meet("reload proof", pair ? proof : "no pair");
  if (proofs.includes("unfaithful")) return "unfaithful";
  if (!pair || proofs.includes("no pair")) return "untested";
  const proven = proofs.every((one) => one === "reloaded");
  const outcome = await reloadVerified(reloadableOf(host, pair, round), pair.active.weights, weights, proven);
  pair.active.weights = pair.standby.weights = weights;
  return outcome;
}

/** Every result is the same on all nodes, so that all of them take the same steps. */
function reloadableOf(host: Host, pair: ServerPair, round: Round): Reloadable {
  const predictAfterSwitch = async (): Promise<Prediction[][]> => {
    await switchIdle(host, pair, round);
    return round.meet("predictions", await pair.active.predict(round));
  };
  return {
    // The experts are read once. The standby goes first, because it may write anything into the shared buffers.
    async reload(path) {
      await pair.standby.call("read its own weights", round, (control) => new Plugin(control).reloadOwnWeights(path));
      // The ep server spans the nodes, so it must wait for the tp server of every node.
      await round.meet("standby reloaded", undefined);
      await pair.active.call("read the weights", round, (control) => host.dialect.reload(control, path));
      await round.meet("reloaded", undefined);
    },
    // Switching first also clears the KV cache of what the standby has written.
    predict: async () => [...(await predictAfterSwitch()), ...(await predictAfterSwitch())],
    async checksums() {
      const own = await pair.active.call("sum its weights", round, (control) => host.dialect.checksum(control));
      return round.meet("checksums", own);
    },
    isIntact: async (checkpoint) => (await round.meet("intact", isUnchanged(checkpoint))).every(Boolean),
  };
}
