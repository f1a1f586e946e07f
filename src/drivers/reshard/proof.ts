import type { EngineUpdate } from "../../protocol/engine.js";
import type { GenerationId } from "../../protocol/generation.js";
import { sleep } from "../../support/clock.js";
import { at, groupBy } from "../../support/collections.js";
import { messageOf } from "../../support/errors.js";
import type { Control } from "../dialects/dialect.js";
import { Metrics, total } from "../dialects/metrics.js";
import { pause, resume } from "../dialects/vllm.js";
import type { Round } from "../rounds.js";
import {
  agree,
  isClose,
  nextTokens,
  type Prediction,
  predictionPrompts,
  predictionSampling,
  promptCount,
} from "../server/predictions.js";
import type { Host } from "../server/server.js";
import { Streams } from "../streams.js";
import type { ServerPair } from "./pair.js";

const pollMs = 10;

/** Enough that a probe is still running when its server pauses. */
const probeTokens = 512;

/** A rank fails the test if this many of its probes are wrong, and none is right. */
const probesPerRank = 3;

/**
 * Shows that a new pair switches rightly in both directions, and throws if it does not. After each move the experts
 * must be bit for bit what vLLM's own loader made of the checkpoint. Requests that took their KV along must predict
 * what they predict when they are prefilled afresh.
 */
export async function proveBothDirections(host: Host, pair: ServerPair, round: Round): Promise<void> {
  await proveSwitch(host, pair, round);
  await proveSwitch(host, pair, round);
}

async function proveSwitch({ self, site, clock, log }: Host, pair: ServerPair, round: Round): Promise<void> {
  const updates: EngineUpdate[] = [];
  const errors: string[] = [];
  const streams = new Streams({
    listener: {
      tokens: (more) => updates.push(...more),
      refused: (more) => errors.push(...more.map(({ message }) => message)),
    },
    lost: (error) => errors.push(`a probe failed, as it does when it reads NaNs: ${messageOf(error)}`),
    clock,
    log,
  });
  const until = async (isDone: () => boolean, signal: AbortSignal): Promise<void> => {
    while (errors.length === 0 && !isDone()) await sleep(clock, pollMs, signal);
    if (errors.length > 0) throw new Error(errors[0]);
  };

  try {
    await pair.active.call("start its probes", round, (_, client, signal) => {
      const room = Math.min(pair.active.capacity.maxSequenceTokens, pair.standby.capacity.maxSequenceTokens);
      const count = Math.max(promptCount, probesPerRank * site.devices * pair.active.members.length);
      for (const [index, promptTokenIds] of predictionPrompts(room, count).entries()) {
        const id: GenerationId = `${self.instance}:${index}`;
        const sampling = { ...predictionSampling, maxTokens: Math.min(probeTokens, room - promptTokenIds.length) };
        streams.start({ id, promptTokenIds, samples: [{ index: 0, tokenIds: [] }], sampling, priority: 0 }, client);
      }
      return until(() => streams.all.every(({ decoding }) => decoding), signal);
    });

    const { epRanks } = await pair.switch(streams, round, true);
    const moved = [...epRanks].map(([{ generation, output }, rank]) => {
      return { id: generation.id, rank, offset: output.length, context: generation.promptTokenIds.concat(output) };
    });
    const withMovedKv = (): Prediction[] =>
      moved.flatMap(({ id, offset }) => {
        return updates.find((one) => one.id === id && one.offset === offset)?.topLogprobs?.slice(0, 1) ?? [];
      });

    const fresh = await pair.active.call("finish its probes", round, async (control, client, signal) => {
      await until(() => withMovedKv().length === moved.length, signal);
      streams.dropAll();
      // This empties the prefix cache, where the moved KV would be found again.
      await pause(control);
      await resume(control);
      const contexts = moved.map(({ context }) => context);
      const predictions = await nextTokens(client, contexts, signal);
      if (moved.length > 0 && (await hasIgnoredMovedKv(control))) throw new Error("it prefilled them all again");
      return predictions;
    });

    const found = withMovedKv();
    const results = moved.map(({ rank }, index) => ({ rank, isRight: isClose(at(found, index), at(fresh, index)) }));
    const hasWrongRank = [...groupBy(results, ({ rank }) => rank).values()].some(
      (own) => own.length >= probesPerRank && !own.some(({ isRight }) => isRight),
    );
    if (hasWrongRank || !agree(found, fresh)) {
      throw new Error(`requests that took their KV to ${pair.layout} predict other tokens than they should`);
    }
    if (!(await round.meet("probes moved", moved.length)).some(Boolean)) {
      throw new Error(`no probe took its KV to ${pair.layout}`);
    }
  } finally {
    streams.dropAll();
  }
}

/** Whether vLLM's own counters show that no prompt token has come from the plugin's KV connector. */
async function hasIgnoredMovedKv(control: Control): Promise<boolean> {
  const bySource = new Metrics(await control.get("/metrics")).series("vllm:prompt_tokens_by_source_total");
  return bySource.length > 0 && total(bySource.filter(({ labels }) => labels.source === "external_kv_transfer")) === 0;
}
