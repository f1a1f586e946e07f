import type { TextModel } from "../../model/text/text-model.js";
import type { GatewayConfig } from "../../protocol/gateway-config.js";
import { readChat } from "../openai/chat.js";
import { readCompletion } from "../openai/completions.js";
import { type Plan, planRequest } from "../openai/plan.js";
import type { WorkRequest } from "../openai/request.js";
import { detokenize, tokenize } from "../openai/tokenize.js";
import { readGenerate } from "../sglang/request.js";
import { parseJsonBody } from "./json.js";

export interface Planned<Request = WorkRequest> {
  request: Request;
  plan: Plan;
}

type Reader<Result> = (model: TextModel, body: unknown, config: GatewayConfig) => Result;

function planned<Request extends WorkRequest>(read: Reader<Request>): Reader<Planned<Request>> {
  return (model, body, config) => {
    const request = read(model, body, config);
    return { request, plan: planRequest(request, model, config) };
  };
}

/** All the work on a request that grows with its size. Each returns plain data, so any thread can do it. */
const readers = {
  completion: planned(readCompletion),
  chat: planned(readChat),
  generate: planned(readGenerate),
  tokenize,
  detokenize,
};

export type BodyKind = keyof typeof readers;
export type Reading<Kind extends BodyKind> = ReturnType<(typeof readers)[Kind]>;

export interface Body<Kind extends BodyKind = BodyKind> {
  kind: Kind;
  /** Absent unless the request said that it is JSON. */
  bytes: Uint8Array | undefined;
}

/** Throws an `ApiError` if the request is at fault. */
export function readBody<Kind extends BodyKind>(
  body: Body<Kind>,
  model: TextModel,
  config: GatewayConfig,
): Reading<Kind> {
  return readers[body.kind](model, parseJsonBody(body.bytes), config) as Reading<Kind>;
}
