import type { Tiling } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { MoeConfig } from "../../../model/config.js";
import { at, range } from "../../../support/collections.js";
import type { LayerPartitions } from "../plan.js";
import type { LayerContext, ResidualBranch } from "./context.js";
import { buildGatedMlp, type GatedWeights } from "./mlp.js";
import type { ExpertRows } from "./partitioned-matmul.js";

/** The top-k choices of this rank's tokens, sorted by expert. Each choice has a token, an expert and a weight. */
interface SortedRouting {
  tokens: Int32Array;
  experts: Int32Array;
  weights: Float32Array;
  /** How many choices each expert has. */
  counts: number[];
}

/** Each rank routes its own tokens. The experts then run as one grouped GEMM, with a row for each choice. */
export function buildMoe(
  context: LayerContext,
  layer: number,
  moe: MoeConfig,
  partitions: LayerPartitions,
): ResidualBranch {
  const { kernels, tpGroup } = context;
  const router = context.replicatedParameter("router", layer);
  const roles = ["expertGate", "expertUp", "expertDown"] as const;
  const weightsOf = (expert: number): GatedWeights =>
    roles.map((role) => context.tensor(role, layer, expert)) as GatedWeights;
  const experts = buildGatedMlp(context, partitions, range(moe.experts).map(weightsOf));

  return async (x, pass) => {
    const { scope, batch, onGradient } = pass;
    const logits = scope.allocate(x.rows, moe.experts);
    kernels.matmul(x, router.values, logits);
    const routing = routeTokens(context, moe, logits);
    const permute = (rows: Rows): Rows => {
      const permuted = scope.allocate(routing.tokens.length, rows.cols);
      kernels.gather(rows, routing.tokens, permuted);
      return permuted;
    };
    const unpermute = (rows: Rows): Rows => {
      const sums = scope.zeros(x.rows, x.cols);
      kernels.scatterAdd(rows, routing.tokens, sums);
      return sums;
    };

    const tiling: Tiling = context
      .residualTiling(batch)
      .map(({ rows, cols }) => ({ rows: [rows[0] * moe.expertsPerToken, rows[1] * moe.expertsPerToken], cols }));
    const results = await experts(permute(x), tiling, expertRowsOf(await tpGroup.allGatherJson(routing.counts)), pass);
    kernels.scaleRows(results.out, routing.weights);
    return {
      out: unpermute(results.out),
      async backward(dOut: Rows): Promise<Rows> {
        const dResults = permute(dOut);
        const dLogWeights = new Float32Array(dResults.rows);
        kernels.dotRows(dResults, results.out, dLogWeights);
        kernels.scaleRows(dResults, routing.weights);
        const dx = unpermute(await results.backward(dResults));
        const dLogits = routerBackward(context, moe, logits, routing, dLogWeights);
        const dRouter = context.zeroGradient(router);
        kernels.addProduct(dLogits, true, x, dRouter);
        kernels.addProduct(dLogits, false, router.values, dx);
        await onGradient(router, dRouter);
        return dx;
      },
    };
  };
}

function routeTokens({ kernels }: LayerContext, moe: MoeConfig, logits: Rows): SortedRouting {
  const count = logits.rows * moe.expertsPerToken;
  const [ids, weights] = [new Int32Array(count), new Float32Array(count)];
  kernels.route(logits, moe.expertsPerToken, moe.normalizeTopK, ids, weights);
  const queues = range(moe.experts).map((): number[] => []);
  for (let choice = 0; choice < count; choice++) at(queues, ids[choice] as number).push(choice);
  const order = new Int32Array(([] as number[]).concat(...queues));
  return {
    tokens: order.map((choice) => Math.floor(choice / moe.expertsPerToken)),
    experts: order.map((choice) => ids[choice] as number),
    weights: new Float32Array(count).map((_, place) => weights[order[place] as number] as number),
    counts: queues.map(({ length }) => length),
  };
}

/** `counts` is [rank][expert]. */
function expertRowsOf(counts: number[][]): ExpertRows[] {
  let end = 0;
  return counts.flatMap((byExpert) =>
    byExpert.map((count, expert): ExpertRows => {
      end += count;
      return { expert, rows: [end - count, end] };
    }),
  );
}

/**
 * Overwrites the logits with their gradient, uⱼ − pⱼ · Σu. Here u is `dLogWeights`, each choice's weight times that
 * weight's gradient. p is the softmax over the chosen experts if the weights are normalised, and over all if not.
 */
function routerBackward(
  { kernels }: LayerContext,
  moe: MoeConfig,
  logits: Rows,
  routing: SortedRouting,
  dLogWeights: Float32Array,
): Rows {
  const { data } = logits;
  const offsets = routing.tokens.map((token, choice) => token * moe.experts + (routing.experts[choice] as number));
  if (moe.normalizeTopK) {
    data.fill(0);
    for (let choice = 0; choice < offsets.length; choice++)
      data[offsets[choice] as number] = routing.weights[choice] as number;
  } else {
    kernels.softmaxRows(logits, 1);
  }
  const totals = new Float32Array(logits.rows);
  for (let choice = 0; choice < offsets.length; choice++)
    addAt(totals, routing.tokens[choice] as number, -(dLogWeights[choice] as number));
  kernels.scaleRows(logits, totals);
  for (let choice = 0; choice < offsets.length; choice++)
    addAt(data, offsets[choice] as number, dLogWeights[choice] as number);
  return logits;
}

function addAt(values: Float32Array, index: number, term: number): void {
  values[index] = (values[index] as number) + term;
}
