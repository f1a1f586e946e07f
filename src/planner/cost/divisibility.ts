import { range } from "../../support/collections.js";
import { flagNumber } from "../engine-args.js";
import { deploy, hasDriver, type ModelDeployment } from "./deployment.js";

/** The families whose experts and KV cache the plugin for vLLM can move. */
export const reshardedTypes = ["qwen3_moe", "mixtral", "deepseek_v3"];

/** vLLM cuts the experts' blocks into smaller ones, down to this size, in `fused_moe/oracle/fp8.py`. */
const finestVllmBlock = 32;

/** Why the model cannot be cut this way, if it cannot. */
export function splitProblem(deployment: ModelDeployment): string | undefined {
  const { shape, slices, engine, switchStrategy } = deployment;
  const uneven = shape.mixers.find((mixer) => mixer.heads % slices !== 0);
  if (uneven) {
    const valid = range(65).filter((count) => shape.mixers.every((mixer) => mixer.heads % count === 0));
    return `${uneven.heads} attention heads cannot be split over ${slices} devices, only over ${valid.join(", ")}`;
  }
  if (!hasDriver(engine)) return undefined;
  const problem = kvHeadsProblem(deployment) ?? feedForwardProblem(deployment);
  return problem ?? (switchStrategy === "reshard" ? reshardProblem(deployment) : undefined);
}

function kvHeadsProblem({ shape, slices }: ModelDeployment): string | undefined {
  const uneven = shape.mixers.find(({ kvHeads }) => kvHeads % slices !== 0 && slices % kvHeads !== 0);
  return uneven && `${uneven.kvHeads} KV heads cannot be split over ${slices} devices`;
}

/** Why vLLM or SGLang would refuse to cut the feed-forward weights this way. */
export function feedForwardProblem(deployment: ModelDeployment): string | undefined {
  const { shape, engine, slices, expertRanks } = deployment;
  const { experts, dense } = shape;
  const dealt = (experts?.count ?? 0) + (flagNumber(deployment.args, "ep-num-redundant-experts", engine) ?? 0);
  if (engine === "sglang" && dealt % expertRanks !== 0) {
    return `${dealt} experts cannot be dealt evenly to ${expertRanks} devices`;
  }
  const block = blockOf(deployment);
  const ofExperts = experts && expertRanks === 1 && widthProblem(experts.width, slices, expertBlock(deployment));
  return ofExperts || dense.widths.map((width) => widthProblem(width, slices, block)).find(Boolean);
}

/** Why a feed-forward block of this width cannot be cut into slices of whole blocks. */
export function widthProblem(width: number, slices: number, block: number): string | undefined {
  if (slices === 1 || width % (slices * block) === 0) return undefined;
  const problem = `a feed-forward width of ${width} cannot be split over ${slices} devices`;
  if (width % slices !== 0) return problem;
  const valid = range(slices).filter((count) => count === 1 || width % (count * block) === 0);
  return `${problem}, since slices of ${width / slices} are not whole quantisation blocks of ${block}; it can over ${valid.join(", ")}`;
}

function blockOf({ shape, precision }: ModelDeployment): number {
  return precision === "fp8" ? (shape.weightBlock ?? 1) : 1;
}

function expertBlock(deployment: ModelDeployment): number {
  const { engine, accelerator } = deployment;
  const block = blockOf(deployment);
  if (engine === "vllm") return Math.min(block, finestVllmBlock);
  // SGLang's kernels for AMD pad a slice.
  return accelerator.family === "cdna3" ? 1 : block;
}

/** Why the unit cannot switch by `reshard`, memory apart. */
function reshardProblem(deployment: ModelDeployment): string | undefined {
  const { shape, layout, precision, nodes } = deployment;
  if (layout !== "ep" && layout !== "tp") return `reshard switches between ep and tp, and not to ${layout}`;
  if (!reshardedTypes.includes(shape.type) || !shape.experts) {
    return `reshard moves the experts of ${reshardedTypes.join(", ")}, and not of ${shape.type}`;
  }
  // A plan for FP8 from a checkpoint that is stored otherwise stands for one that is stored in blocks.
  const isBlockFp8 = precision === "fp8" && (shape.weightBlock !== undefined || shape.precision !== "fp8");
  if (precision !== "bf16" && precision !== "f32" && !isBlockFp8) {
    return `reshard moves weights that are not quantised or are in block FP8, and these are in ${precision} without blocks`;
  }
  const ofTp = layout === "ep" ? splitProblem(deploy(deployment, "tp", nodes)) : undefined;
  return ofTp && `reshard needs tp too, where ${ofTp}`;
}
