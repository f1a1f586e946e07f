import { z } from "zod";

/** A set of weights, and where a unit gets it. With neither `path` nor `offer`, it is the model of the spec. */
export const weightsSchema = z.object({
  serial: z.int().min(0).describe("Counts the service's updates. Unlike a version, it is never used twice."),
  version: z.string().min(1).max(128).describe("The `weight_version` of the tokens that these weights make."),
  path: z.string().min(1).max(4096).optional().describe("A Hugging Face folder that holds them."),
  offer: z.string().min(1).max(128).optional().describe("The name under which a trainer offers them from its memory."),
});

export type Weights = z.output<typeof weightsSchema>;

export const specWeights: Weights = { serial: 0, version: "0" };

/** `wait` lets requests that have started finish. `keep` stops them where they are. Both hold new ones. */
export const pauseModes = ["wait", "keep"] as const;
export type PauseMode = (typeof pauseModes)[number];

/** What trainers have set for a whole service. The operator keeps it, and tells it until every report shows it. */
export interface Controls {
  revision: number;
  paused?: PauseMode;
  /** No token may come from older ones, nor from newer ones until every agent has those. */
  weights: Weights;
  /** The serial of the update that is under way. */
  incomingSerial?: number;
}

export const initialControls: Controls = { revision: 0, weights: specWeights };

export const controlRequestSchema = z.object({
  id: z.string().min(1).max(64),
  change: z.discriminatedUnion("type", [
    z.object({ type: z.literal("pause"), mode: z.enum(pauseModes) }),
    z.object({ type: z.literal("resume") }),
    weightsSchema
      .omit({ serial: true })
      .partial({ version: true })
      .extend({ type: z.literal("update") }),
  ]),
});

/** From a gateway to the operator, said again at every `requestIntervalMs` until it has an outcome. */
export type ControlRequest = z.output<typeof controlRequestSchema>;

export const requestIntervalMs = 500;

export const outcomeSchema = z.object({
  id: z.string().describe("The request's id."),
  version: z.string().optional().describe("The version that an update brought."),
  error: z.string().optional().describe("Why it failed."),
  permanent: z.boolean().optional().describe("Whether the same request would fail again."),
});

export type Outcome = z.output<typeof outcomeSchema>;

export interface ControlNotice {
  controls: Controls;
  outcomes: Outcome[];
}

/** Between gateways. `abort` is said again until every gateway has answered. No `requestIds` means all requests. */
export type AbortMessage =
  { type: "abort"; id: string; requestIds: string[] } | { type: "aborted"; id: string; gateway: string; count: number };

/** One try at giving a unit other weights. Attempts count from 1 within the epoch that the unit serves. */
export interface UpdateAttempt {
  epoch: number;
  attempt: number;
}

export interface UpdateProgress extends UpdateAttempt {
  serial: number;
  phase: "staging" | "staged" | "applying" | "applied" | "discarded" | "failed";
  failure?: { message: string; permanent: boolean };
}
