import { isDeepStrictEqual } from "node:util";
import { Checkpoint } from "../../model/loader/checkpoint.js";
import type { WeightsRef, WeightUpdateAttempt } from "../../protocol/controls.js";
import { RolledBack, type WeightUpdater } from "../../protocol/engine.js";
import { offerSubject } from "../../protocol/subjects.js";
import { unlessAborted } from "../../support/async.js";
import { range } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ModelInfo } from "../config.js";
import type { EngineCore } from "../core.js";
import { packStage } from "../memory/stages.js";
import type { EngineNode } from "../node.js";
import { arrangeFetch, type WeightSource } from "./transfer.js";

/** Updates weights in service. Each rank fills a second copy of its shards, and all swap between two barriers. */
export class BuiltinWeightUpdater implements WeightUpdater {
  private staged: (WeightUpdateAttempt & { node: EngineNode; core: EngineCore }) | undefined;

  constructor(private readonly current: () => EngineNode | undefined) {}

  async stage({ path, offer }: WeightsRef, attempt: WeightUpdateAttempt, interrupt: AbortSignal): Promise<void> {
    const node = this.current();
    if (!node?.core) throw new Error("this node holds no weights");
    const { options, model, workers, core } = node;
    const signal = AbortSignal.any([interrupt, node.closed]);
    const folder = path ?? options.modelPath;
    if (path !== undefined || offer === undefined) await checkFolder(folder, model);
    this.staged = { ...attempt, node, core };
    const { stageOffsets, outsideBytes } = await makeRoom(node, core, signal);
    const fill = (source: WeightSource): Promise<unknown> => {
      const staged = workers.call("stageWeights", () => [source, stageOffsets, outsideBytes]);
      return unlessAborted(staged, signal);
    };
    if (offer === undefined) return void (await fill({ path: folder }));
    const { parallel, arrangement } = core;
    try {
      // `WeightStore.read` rounds or transposes these, so a trainer's bytes cannot be copied into them as they are.
      if (parallel.int8 || model.config.latent) {
        throw new InputError("int8 weights and latent attention are updated only from a folder; give model_path");
      }
      const nodeIndex = arrangement.members.findIndex(({ instance }) => instance === options.self.instance);
      const wanted = range(parallel.devices).map(
        (device) => packStage(model.config, parallel, nodeIndex * parallel.devices + device, model.tensors).shards,
      );
      const fetch = await arrangeFetch(options, offerSubject(options.servicePrefix, offer), model, wanted, signal);
      await fill({ fetch, nats: options.nats, host: options.podIp });
    } catch (error) {
      if (path === undefined || signal.aborted) throw error;
      options.log.warn({ cause: messageOf(error), path }, "reading the weights that the trainer did not give");
      await fill({ path });
    }
  }

  async apply(interrupt: AbortSignal): Promise<void> {
    if (!this.staged) throw new RolledBack("no weights are staged");
    const { epoch, attempt, node, core } = this.staged;
    const { arrangement, region, parallel } = core;
    const signal = AbortSignal.any([interrupt, node.closed]);
    const nodes = node.peers.group({ epoch, attempt }, "weights", arrangement.members, signal);
    try {
      try {
        await unlessAborted(core.pause(), signal);
        await nodes.barrier();
        // These ranks may still be finishing the last step of another node.
        await unlessAborted(core.pause(), signal);
      } catch (error) {
        throw node.closed.aborted ? error : new RolledBack(messageOf(error), { cause: error });
      }
      await node.workers.call("applyWeights", () => []);
      // New groups have an empty prefix cache, so no KV of the old weights is reused.
      node.scheduler.groups = node.newGroups(parallel, [node.memory.weightSpan(region)], arrangement);
      await nodes.barrier();
    } finally {
      nodes.close();
    }
    await this.discard();
  }

  async discard(): Promise<void> {
    const { staged } = this;
    this.staged = undefined;
    if (!staged || staged.node.closed.aborted) return;
    const { node } = staged;
    await node.workers.call("discardWeights", () => []);
    node.core?.resume();
  }
}

/** Finds room for the second copy: at the arena's other end if the longest sequence still fits, or else outside it. */
async function makeRoom(
  { memory }: EngineNode,
  core: EngineCore,
  signal: AbortSignal,
): Promise<{ stageOffsets: number[]; outsideBytes?: number }> {
  const { region, parallel, maxSequenceTokens } = core;
  if (memory.kvTokensDuring(parallel, parallel, "overlapped") < maxSequenceTokens) {
    return { stageOffsets: memory.stageOffsets({ parallel, end: "low" }), outsideBytes: memory.weightBytes(parallel) };
  }
  const { to, reserved } = memory.planMove(region, parallel, "overlapped");
  await core.reserve(reserved, signal);
  return { stageOffsets: memory.stageOffsets(to) };
}

async function checkFolder(folder: string, served: ModelInfo): Promise<void> {
  const checkpoint = await Checkpoint.open(folder);
  checkpoint.close();
  const refuse = (what: string, theirs: unknown, ours: unknown): InputError =>
    new InputError(
      `${folder} holds another model: ${what} is ${JSON.stringify(theirs)}, and the served model's is ${JSON.stringify(ours)}`,
    );
  // A model that came from another node has been through JSON, which drops what is undefined.
  const [theirs, ours] = [checkpoint, served].map(({ config }) => JSON.parse(JSON.stringify(config)));
  for (const key of Object.keys({ ...ours, ...theirs })) {
    if (!isDeepStrictEqual(theirs[key], ours[key])) throw refuse(key, theirs[key], ours[key]);
  }
  for (const { name, dtype } of served.tensors) {
    const stored = checkpoint.tensor(name).dtype;
    if (stored !== dtype) throw refuse(`the type of ${name}`, stored, dtype);
  }
}
