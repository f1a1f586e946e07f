import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import express from "express";
import { resourceSchema } from "../../src/api/validation.js";
import { createApiServer } from "../../src/kube/local/api-server.js";
import { MemoryCluster } from "../../src/kube/local/memory-cluster.js";
import { systemClock } from "../../src/support/clock.js";
import { range } from "../../src/support/collections.js";
import { serve } from "../support/http.js";
import { resource } from "./support.js";

/** A number from -1 to 1 that depends on all of `parts`. */
const hashed = (...parts: unknown[]) => createHash("md5").update(parts.join(" ")).digest().readInt16LE() / 2 ** 15;

export interface Position {
  layout: string;
  /** The stream's prompt number, from 1. */
  question: number;
  /** Whether the stream began before the last switch. */
  crossed: boolean;
}

export interface Behaviour {
  /** The size of the error in each logit that depends on the layout, as rounding does. */
  rounding?: number;
  /** The size of a further error in each logit. */
  error?(position: Position): number;
  /** Fields of each switch's last status. Without a `phase` it succeeds. */
  outcome?: object;
  /** Called at the start of each switch, which goes on once this resolves. */
  onSwitch?(): Promise<void>;
  spec?: object;
  status?: object;
}

/** The five likeliest of 32 tokens, with their logprobs. Any slip in the context changes them all. */
export function likeliest(context: unknown[], errors: Record<string, number>) {
  const logits = range(32).map((token) =>
    Object.entries(errors).reduce(
      (logit, [source, size]) => logit + (size && size * hashed(source, token, context)),
      8 * hashed(token, context) ** 3,
    ),
  );
  const total = Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit), 0));
  const top = logits.map((logit, token) => [token, logit - total]).sort((a, b) => b[1] - a[1]);
  return {
    token: top[0][0],
    logprobs: Object.fromEntries(top.slice(0, 5).map(([token, logprob]) => [`token_id:${token}`, logprob])),
  };
}

/** Stands in for the gateway and operator of a vLLM service `demo` that is pinned to `reshard`. Gives its URL. */
export async function standInService({ rounding = 0, error = () => 0, outcome, onSwitch, spec, status }: Behaviour) {
  const cluster = new MemoryCluster(systemClock);

  await cluster.create(resource("GPUPool", "gpus", { accelerator: "H200", devicesPerNode: 8 }));
  const pinned = { pool: "gpus", model: { path: "/model" }, engine: "vllm", switchStrategy: "reshard", ...spec };
  const draft = resourceSchema("MoEService").parse(resource("MoEService", "demo", pinned));
  const service = await cluster.create({ ...draft, metadata: { name: "demo", namespace: "default" } });
  const unit = { index: 0, phase: "Serving", layout: "ep", nodes: ["node-0"] };
  await cluster.updateStatus({ ...service, status: { units: [unit], ...status } });

  const pauseMs = 600;
  const state = { layout: "ep", epoch: 0, resumed: Promise.resolve() };
  cluster.watch("LayoutSwitch", async (request, previous) => {
    if (!request || previous) return;
    await onSwitch?.();
    state.resumed = sleep(pauseMs).then(() => {
      Object.assign(state, { layout: request.spec.to, epoch: state.epoch + 1 });
    });
    await state.resumed;
    const figures = { seconds: 1, pauseMs, bytesMoved: 3e9, requestsMoved: 8, tokensRecomputed: 0 };
    const last = { phase: "Succeeded", plan: { strategy: "reshard" }, ...figures, ...outcome };
    await cluster.updateStatus({ ...request, status: last });
  });

  const app = express().post("/v1/completions", express.json(), async ({ body }, response) => {
    const context = [body.prompt];
    const question = Number(/\d+/.exec(body.prompt));
    let firstEpoch: number | undefined;
    for (const _ of range(body.max_tokens)) {
      await sleep(5);
      await state.resumed;
      const { layout, epoch } = state;
      firstEpoch ??= epoch;
      const errors = { [layout]: rounding, fault: error({ layout, question, crossed: epoch > firstEpoch }) };
      const { token, logprobs } = likeliest(context, errors);
      context.push(token);
      const choice = {
        token_ids: [token],
        logprobs: { token_logprobs: [logprobs[`token_id:${token}`]], top_logprobs: [logprobs] },
      };
      response.write(`data: ${JSON.stringify({ choices: [choice] })}\n\n`);
    }
    response.end("data: [DONE]\n\n");
  });
  return serve(app.use(createApiServer(cluster)));
}
