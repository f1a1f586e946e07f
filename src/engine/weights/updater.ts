import { isDeepStrictEqual } from "node:util";
import { Checkpoint } from "../../model/loader/checkpoint.js";
import type { WeightsRef, WeightUpdateAttempt } from "../../protocol/controls.js";
import { RolledBack, type WeightUpdater } from "../../protocol/engine.js";
import { offerSubject } from "../../protocol/subjects.js";
import { unlessAborted } from "../../support/async.js";
import { range } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import type { ModelInfo } from "../config.js";
import { packStage } from "../memory/stages.js";
import type { EngineNode, Serving } from "../node.js";
import type { StagingOrder } from "./staging.js";
import { arrangeFetch } from "./transfer.js";

/** Each rank fills a second copy of its shards while the first serves, and the unit's ranks swap between two barriers. */
export class BuiltinWeightUpdater implements WeightUpdater {
  private staged: (WeightUpdateAttempt & { node: EngineNode; serving: Serving }) | undefined;

  constructor(private readonly current: () => EngineNode | undefined) {}

  async stage({ path, offer }: WeightsRef, attempt: WeightUpdateAttempt, interrupt: AbortSignal): Promise<void> {
    const node = this.current();
    if (!node?.serving) throw new Error("this node holds no weights");
    const { options, model, workers: ranks, serving } = node;
    const signal = AbortSignal.any([interrupt, node.closed]);
    const folder = path ?? options.modelPath;
    if (path !== undefined || offer === undefined) await checkFolder(folder, model);
    this.staged = { ...attempt, node, serving };
    const room = await makeRoom(node, serving, signal);
    const { grid } = serving.region;
    const seat = serving.arrangement.members.findIndex(({ instance }) => instance === options.self.instance);
    const rankOf = (device: number): number => seat * grid.devices + device;
    const fill = (source: StagingOrder["source"]): Promise<unknown> =>
      unlessAborted(
        ranks.call("stageWeights", (device) => [{ ...room, grid, rank: rankOf(device), source }]),
        signal,
      );
    if (offer === undefined) return void (await fill({ path: folder }));
    try {
      // `WeightStore.read` rounds or transposes these, so a trainer's bytes cannot land in them as they are.
      if (grid.int8 || model.config.latent) {
        throw new InputError("int8 weights and latent attention are updated only from a folder; give model_path");
      }
      const wanted = range(grid.devices).map(
        (device) => packStage(model.config, grid, rankOf(device), model.tensors).shards,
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
    const { epoch, attempt, node, serving } = this.staged;
    const { stepper, arrangement, region: site } = serving;
    const signal = AbortSignal.any([interrupt, node.closed]);
    const nodes = node.peers.group({ epoch, attempt: attempt }, "weights", arrangement.members, signal);
    try {
      try {
        await unlessAborted(stepper.pause(), signal);
        await nodes.barrier();
        // These ranks may still be finishing the last step of another node.
        await unlessAborted(stepper.pause(), signal);
      } catch (error) {
        throw node.closed.aborted ? error : new RolledBack(messageOf(error), { cause: error });
      }
      await node.workers.call("applyWeights", () => []);
      // New groups have no cached prefix.
      node.scheduler.groups = node.newGroups(site.grid, [node.memory.weightSpan(site)]);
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
    node.release();
  }
}

/** The other end of the arena, if the longest sequence still fits between the two copies. */
async function makeRoom(
  node: EngineNode,
  { region: site, maxSequenceTokens }: Serving,
  signal: AbortSignal,
): Promise<Pick<StagingOrder, "stageOffsets" | "outsideBytes">> {
  const { memory } = node;
  const { grid } = site;
  if (memory.kvTokensDuring(grid, grid, "overlapped") < maxSequenceTokens) {
    return { stageOffsets: memory.stageOffsets({ grid, end: "low" }), outsideBytes: memory.weightBytes(grid) };
  }
  const { to, reserved } = memory.planMove(site, grid, "overlapped");
  await node.reserve(reserved, signal);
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
