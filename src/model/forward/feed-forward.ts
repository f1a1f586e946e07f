import { at, range } from "../../support/collections.js";
import type { Matrix, Rows } from "../../tensor/index.js";
import { type MoeConfig, moeAt } from "../config.js";
import type { Block, ModelShard, Tokens } from "./block.js";
import { dispatchAndCombine } from "./dispatch.js";
import { type Expert, ExpertQueue, type Routing } from "./experts.js";

export function feedForwardBlock(shard: ModelShard, layer: number): Block {
  const moe = moeAt(shard.config, layer);
  return { norm: shard.weight("feedForwardNorm", layer), run: moe ? mixture(shard, layer, moe) : dense(shard, layer) };
}

function dense(shard: ModelShard, layer: number): Block["run"] {
  const gate = shard.weight("denseGate", layer);
  const up = shard.weight("denseUp", layer);
  const down = shard.weight("denseDown", layer);
  return (x: Rows, _: Tokens, out: Rows): void => {
    if (x.rows === 0 || gate.rows === 0) return;
    const rows = new Int32Array(range(x.rows));
    shard.kernels.feedForward(x, [{ gate, up, down, rows, weights: new Float32Array(x.rows).fill(1) }], out);
  };
}

function mixture(shard: ModelShard, layer: number, moe: MoeConfig): Block["run"] {
  const router = shard.weight("router", layer);
  const experts = range(moe.experts).map((expert) => localExpert(shard, layer, expert));
  return (x: Rows, _: Tokens, out: Rows): void | Promise<void> => {
    const routing = route(shard, moe, router, x);
    if (shard.experts) return dispatchAndCombine(shard, shard.experts, experts, x, routing, out);
    const { ids, weights, perToken } = routing;
    const queue = new ExpertQueue(experts);
    for (let i = 0; i < ids.length; i++) queue.add(at(ids, i), Math.floor(i / perToken), at(weights, i));
    return queue.run(shard.kernels, x, out);
  };
}

function localExpert(shard: ModelShard, layer: number, expert: number): Expert | undefined {
  if (shard.experts && shard.experts.owners[expert] !== shard.experts.group.rank) return undefined;
  const gate = shard.weight("expertGate", layer, expert);
  if (gate.rows === 0) return undefined;
  return { gate, up: shard.weight("expertUp", layer, expert), down: shard.weight("expertDown", layer, expert) };
}

function route({ kernels, workspace }: ModelShard, moe: MoeConfig, router: Matrix, x: Rows): Routing {
  const perToken = moe.expertsPerToken;
  const { buffer, length } = workspace.rows("expertIds", x.rows, perToken).data;
  const ids = new Int32Array(buffer, 0, length);
  const weights = workspace.rows("expertWeights", x.rows, perToken).data;
  if (x.rows > 0) {
    const logits = workspace.rows("routerLogits", x.rows, moe.experts);
    kernels.matmul(x, router, logits);
    kernels.route(logits, perToken, moe.normalizeTopK, ids, weights);
  }
  return { perToken, ids, weights };
}
