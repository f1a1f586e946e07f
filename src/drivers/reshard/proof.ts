import type { EngineUpdate } from "../../protocol/engine.js";
import type { GenerationId } from "../../protocol/generation.js";
import { sleep } from "../../support/clock.js";
import { pause, resume } from "../dialects/vllm.js";
import type { Round } from "../rounds.js";
import { agree, nextTokens, type Prediction, predictionPrompts, predictionSampling } from "../server/predictions.js";
import type { Host } from "../server/server.js";
import { Streams } from "../streams.js";
import type { ServerPair } from "./pair.js";

const pollMs = 10;

/** Enough that a probe is still running when its server pauses. */
const probeTokens = 512;

/**
 * Shows that a new pair switches rightly in both directions, and throws if it does not. After each move the experts
 * must be bit for bit what vLLM's own loader made of the checkpoint. Requests that took their KV along must predict
 * what they predict when they are prefilled afresh.
 */
export async function proveBothDirections(host: Host, pair: ServerPair, round: Round): Promise<void> {
  await proveSwitch(host, pair, round);
  await proveSwitch(host, pair, round);
}

async function proveSwitch({ self, clock, log }: Host, pair: ServerPair, round: Round): Promise<void> {
  const updates: EngineUpdate[] = [];
  const refusals: string[] = [];
  const streams = new Streams({
    listener: {
      tokens: (more) => updates.push(...more),
      refused: (more) => refusals.push(...more.map(({ message }) => message)),
    },
    clock,
    log,
  });
  const until = async (isDone: () => boolean, signal: AbortSignal): Promise<void> => {
    while (refusals.length === 0 && !isDone()) await sleep(clock, pollMs, signal);
    if (refusals.length > 0) throw new Error(refusals[0]);
  };

  try {
    await pair.active.call("start its probes", round, (_, client, signal) => {
      const room = Math.min(pair.active.capacity.maxSequenceTokens, pair.standby.capacity.maxSequenceTokens);
      for (const [index, promptTokenIds] of predictionPrompts(room).entries()) {
        const id: GenerationId = `${self.instance}:${index}`;
        const sampling = { ...predictionSampling, maxTokens: Math.min(probeTokens, room - promptTokenIds.length) };
        streams.start({ id, promptTokenIds, samples: [{ index: 0, tokenIds: [] }], sampling, priority: 0 }, client);
      }
      return until(() => streams.all.every(({ decoding }) => decoding), signal);
    });

    await pair.switch(streams, round, true);
    const moved = streams.all.map(({ generation: { id, promptTokenIds }, output }) => {
      return { id, offset: output.length, context: promptTokenIds.concat(output) };
    });
    const withMovedKv = (): Prediction[] =>
      moved.flatMap(({ id, offset }) => {
        return updates.find((one) => one.id === id && one.offset === offset)?.topLogprobs?.slice(0, 1) ?? [];
      });

    const agrees = await pair.active.call("finish its probes", round, async (control, client, signal) => {
      await until(() => withMovedKv().length === moved.length, signal);
      streams.dropAll();
      // This empties the prefix cache, where the moved KV would be found again.
      await pause(control);
      await resume(control);
      const contexts = moved.map(({ context }) => context);
      return agree(withMovedKv(), await nextTokens(client, contexts, signal));
    });
    if (!agrees) throw new Error(`requests that took their KV to ${pair.layout} predict other tokens than they should`);
  } finally {
    streams.dropAll();
  }
}
