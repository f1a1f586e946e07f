import { range } from "../../support/collections.js";
import { flagNumber } from "../engine-args.js";
import { deploy, hasDriver, type ModelDeployment } from "./deployment.js";

/** The families whose experts and KV cache the plugin for vLLM can move. */
export const reshardedTypes = ["qwen3_moe", "mixtral", "deepseek_v3"];

/** vLLM cuts the experts' blocks into smaller ones, down to this size, in `fused_moe/oracle/fp8.py`. */
const finestVllmBlock = 32;

/** Why the model's heads, experts or widths do not divide over these devices. Undefined if they do. */
export function splitProblem(deployment: ModelDeployment): string | undefined {
  const { shape, tpSize, engine, switchStrategy } = deployment;
  const uneven = shape.mixers.find((mixer) => mixer.heads % tpSize !== 0);
  if (uneven) {
    const valid = range(65).filter((count) => shape.mixers.every((mixer) => mixer.heads % count === 0));
    return `${uneven.heads} attention heads cannot be split over ${tpSize} devices, only over ${valid.join(", ")}`;
  }
  if (!hasDriver(engine)) return undefined;
  const problem = kvHeadsProblem(deployment) ?? feedForwardProblem(deployment);
  return problem ?? (switchStrategy === "reshard" ? reshardProblem(deployment) : undefined);
}

function kvHeadsProblem({ shape, tpSize }: ModelDeployment): string | undefined {
  const uneven = shape.mixers.find(({ kvHeads }) => kvHeads % tpSize !== 0 && tpSize % kvHeads !== 0);
  return uneven && `${uneven.kvHeads} KV heads cannot be split over ${tpSize} devices`;
}

/** Why vLLM or SGLang would refuse to cut the feed-forward weights this way. */
export function feedForwardProblem(deployment: ModelDeployment): string | undefined {
  const { shape, engine, tpSize, epSize } = deployment;
  const { experts, dense } = shape;
  const physicalExperts =
    (experts?.count ?? 0) + (flagNumber(deployment.args, "ep-num-redundant-experts", engine) ?? 0);
  if (engine === "sglang" && physicalExperts % epSize !== 0) {
    return `${physicalExperts} experts cannot be dealt evenly to ${epSize} devices`;
  }
  const block = quantBlockOf(deployment);
  const ofExperts = experts && epSize === 1 && widthProblem(experts.width, tpSize, expertBlock(deployment));
  return ofExperts || dense.widths.map((width) => widthProblem(width, tpSize, block)).find(Boolean);
}

/** Why a feed-forward block of this width cannot be cut into slices of whole blocks. */
export function widthProblem(width: number, tpSize: number, block: number): string | undefined {
  if (tpSize === 1 || width % (tpSize * block) === 0) return undefined;
  const problem = `a feed-forward width of ${width} cannot be split over ${tpSize} devices`;
  if (width % tpSize !== 0) return problem;
  const valid = range(tpSize).filter((count) => count === 1 || width % (count * block) === 0);
  return `${problem}, since slices of ${width / tpSize} are not whole quantisation blocks of ${block}; it can over ${valid.join(", ")}`;
}

function quantBlockOf({ shape, precision }: ModelDeployment): number {
  return precision === "fp8" ? (shape.weightBlock ?? 1) : 1;
}

function expertBlock(deployment: ModelDeployment): number {
  const { engine, accelerator } = deployment;
  const block = quantBlockOf(deployment);
  if (engine === "vllm") return Math.min(block, finestVllmBlock);
  // SGLang's kernels for AMD pad a slice.
  return accelerator.family === "cdna3" ? 1 : block;
}

/** Why the unit cannot switch by `reshard`, leaving memory aside. */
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
