import { at } from "../../support/collections.js";
import { isUnchanged } from "../checkpoint.js";
import type { Round } from "../rounds.js";
import type { Prediction } from "../server/predictions.js";
import type { Host } from "../server/server.js";
import { Streams } from "../streams.js";
import type { Reloadable } from "../verified-reload.js";
import type { ServerPair } from "./pair.js";
import { Plugin } from "./plugin.js";

/** Switches a pair that has no requests. */
export async function switchIdle({ clock, log }: Host, pair: ServerPair, round: Round): Promise<void> {
  const listener = { tokens: () => undefined, refused: () => undefined };
  await pair.switch(new Streams({ listener, clock, log }), round);
}

/** A weight update for both layouts. Every result is the same on all nodes, so that all of them take the same steps. */
export function reloadableOf(host: Host, pair: ServerPair, round: Round): Reloadable {
  const predictAfterSwitch = async (): Promise<Prediction[][]> => {
    await switchIdle(host, pair, round);
    return round.meet("predictions", await pair.active.predict(round));
  };
  return {
    // The experts are read once. The standby goes first, because it may write anything into the shared buffers.
    async reload(path) {
      await pair.standby.call("read its own weights", round, (control) => new Plugin(control).reloadOwnWeights(path));
      await pair.active.call("read the weights", round, (control) => host.dialect.reload(control, path));
      await round.meet("reloaded", undefined);
    },
    // Switching first also clears the KV cache of what the standby has written.
    predict: async () => [...(await predictAfterSwitch()), ...(await predictAfterSwitch())],
    async checksums() {
      const own = await pair.active.call("sum its weights", round, (control) => host.dialect.checksum(control));
      return at(await round.meet("checksums", own), 0);
    },
    isIntact: async (checkpoint) => (await round.meet("intact", isUnchanged(checkpoint))).every(Boolean),
  };
}
