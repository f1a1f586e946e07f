import type { Tiling } from "../../../distributed/tiles.js";
import type { Rows } from "../../../kernels/index.js";
import type { MoeConfig } from "../../../model/config.js";
import { at, range } from "../../../support/collections.js";
import type { LayerPartitions } from "../plan.js";
import type { LayerContext } from "./context.js";
import { buildGatedMlp, type GatedWeights } from "./mlp.js";
import type { ResidualBranch } from "./norm.js";
import type { ExpertRows } from "./partitioned-matmul.js";

/** A rank's choices, sorted by expert: for each its token, its expert and its weight. */
interface SortedRouting {
  tokens: Int32Array;
  experts: Int32Array;
  weights: Float32Array;
  /** By expert. */
  counts: number[];
}

/** Each rank routes its own tokens. The experts then run as one grouped product, with a row for each choice. */
export function buildMoe(
  context: LayerContext,
  layer: number,
  moe: MoeConfig,
  partitions: LayerPartitions,
): ResidualBranch {
  const { kernels, slices } = context;
  const router = context.whole("router", layer);
  const roles = ["expertGate", "expertUp", "expertDown"] as const;
  const weightsOf = (expert: number): GatedWeights =>
    roles.map((role) => context.tensor(role, layer, expert)) as GatedWeights;
  const experts = buildGatedMlp(context, partitions, range(moe.experts).map(weightsOf));

  return async (x, pass) => {
    const { scope, batch, emit } = pass;
    const logits = scope.allocate(x.rows, moe.experts);
    kernels.matmul(x, router.values, logits);
    const choices = routeTokens(context, moe, logits);
    const byChoice = (rows: Rows): Rows => {
      const spread = scope.allocate(choices.tokens.length, rows.cols);
      kernels.gather(rows, choices.tokens, spread);
      return spread;
    };
    const byToken = (rows: Rows): Rows => {
      const sums = scope.zeros(x.rows, x.cols);
      kernels.scatterAdd(rows, choices.tokens, sums);
      return sums;
    };

    const tiling: Tiling = context
      .residual(batch)
      .map(({ rows, cols }) => ({ rows: [rows[0] * moe.expertsPerToken, rows[1] * moe.expertsPerToken], cols }));
    const results = await experts(byChoice(x), tiling, expertRowsOf(await slices.allGatherJson(choices.counts)), pass);
    kernels.scaleRows(results.out, choices.weights);
    return {
      out: byToken(results.out),
      async backward(dOut: Rows): Promise<Rows> {
        const dResults = byChoice(dOut);
        const pulls = new Float32Array(dResults.rows);
        kernels.dotRows(dResults, results.out, pulls);
        kernels.scaleRows(dResults, choices.weights);
        const dx = byToken(await results.backward(dResults));
        const dLogits = routerBackward(context, moe, logits, choices, pulls);
        const dRouter = context.zeroGradient(router);
        kernels.addProduct(dLogits, true, x, dRouter);
        kernels.addProduct(dLogits, false, router.values, dx);
        await emit(router, dRouter);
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
 * Turns the logits into their gradient. With a choice's pull u = weight × its gradient, that is uⱼ − pⱼ · Σu, where p is
 * the softmax over the chosen experts if the weights are normalised, and over all of them if not.
 */
function routerBackward(
  { kernels }: LayerContext,
  moe: MoeConfig,
  logits: Rows,
  choices: SortedRouting,
  pulls: Float32Array,
): Rows {
  const { data } = logits;
  const places = choices.tokens.map((token, choice) => token * moe.experts + (choices.experts[choice] as number));
  if (moe.normalizeTopK) {
    data.fill(0);
    for (let choice = 0; choice < places.length; choice++)
      data[places[choice] as number] = choices.weights[choice] as number;
  } else {
    kernels.softmaxRows(logits, 1);
  }
  const totals = new Float32Array(logits.rows);
  for (let choice = 0; choice < places.length; choice++)
    addAt(totals, choices.tokens[choice] as number, -(pulls[choice] as number));
  kernels.scaleRows(logits, totals);
  for (let choice = 0; choice < places.length; choice++) addAt(data, places[choice] as number, pulls[choice] as number);
  return logits;
}

function addAt(values: Float32Array, index: number, term: number): void {
  values[index] = (values[index] as number) + term;
}
