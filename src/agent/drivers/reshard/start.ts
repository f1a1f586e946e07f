import type { EngineUpdate } from "../../../protocol/engine.js";
import type { GenerationId } from "../../../protocol/generation.js";
import type { Arrangement } from "../../../protocol/unit.js";
import { sleep } from "../../../support/clock.js";
import { at, groupBy } from "../../../support/collections.js";
import { messageOf } from "../../../support/errors.js";
import type { ControlApi } from "../adapters/adapter.js";
import { PrometheusPage, sumSeries } from "../adapters/prometheus.js";
import { pause, resume } from "../adapters/vllm.js";
import { reshardKvBytes } from "../memory.js";
import {
  isClose,
  nextTokens,
  predictionPrompts,
  predictionSampling,
  predictionsAgree,
  promptCount,
  type TopTokens,
} from "../server/probes.js";
import type { DriverContext, EngineServer, SpawnOptions } from "../server/server.js";
import type { EngineStats } from "../stats.js";
import { SampleStreams } from "../streams.js";
import type { SyncRound } from "../sync-rounds.js";
import { ServerPair, type StartServer } from "./pair.js";
import { switchIdle } from "./reload.js";

type LaunchServer = (to: Arrangement, options: Partial<SpawnOptions>) => Promise<EngineServer>;

/** Starts both layouts, tests that they switch correctly, times a switch for the policy, and leaves `to` serving. */
export async function startPair(
  context: DriverContext,
  stats: EngineStats,
  to: Arrangement,
  launch: LaunchServer,
  round: SyncRound,
): Promise<ServerPair> {
  const kvBytes = reshardKvBytes(context.config, to.members.length);
  const start: StartServer = (layout, settings, owner) =>
    launch({ ...to, layout }, { reshard: { settings, kvBytes }, owner });
  const pair = await ServerPair.start(context, to.members, start, round);
  await selfTest(context, pair, round);
  do await stats.time("reshard", pair.standby.layout, () => switchIdle(context, pair, round));
  while (pair.layout !== to.layout);
  return pair;
}

const pollMs = 10;

/** Probes generate this many tokens, so that they are still running when their server pauses. */
const probeTokens = 512;

/** A rank fails the test if this many of its probes are wrong, and none is right. */
const probesPerRank = 3;

/**
 * Shows that a new pair switches rightly in both directions, and throws if it does not. After each move the experts
 * must be bit for bit what vLLM's own loader made of the checkpoint. Requests that took their KV along must predict
 * what they predict when they are prefilled afresh.
 */
export async function selfTest(context: DriverContext, pair: ServerPair, round: SyncRound): Promise<void> {
  await testSwitch(context, pair, round);
  await testSwitch(context, pair, round);
}

async function testSwitch(
  { self, config, clock, log }: DriverContext,
  pair: ServerPair,
  round: SyncRound,
): Promise<void> {
  const updates: EngineUpdate[] = [];
  const errors: string[] = [];
  const streams = new SampleStreams({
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
      const count = Math.max(promptCount, probesPerRank * config.devices * pair.active.members.length);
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
    const withMovedKv = (): TopTokens[] =>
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
    if (hasWrongRank || !predictionsAgree(found, fresh)) {
      throw new Error(`requests that took their KV to ${pair.layout} predict other tokens than they should`);
    }
    if (!(await round.allGather("probes moved", moved.length)).some(Boolean)) {
      throw new Error(`no probe took its KV to ${pair.layout}`);
    }
  } finally {
    streams.dropAll();
  }
}

/** Whether vLLM's own counters show that no prompt token has come from the plugin's KV connector. */
async function hasIgnoredMovedKv(control: ControlApi): Promise<boolean> {
  const bySource = new PrometheusPage(await control.get("/metrics")).series("vllm:prompt_tokens_by_source_total");
  return (
    bySource.length > 0 && sumSeries(bySource.filter(({ labels }) => labels.source === "external_kv_transfer")) === 0
  );
}
