import { z } from "zod";

/** Names a set of weights, and where a unit gets them. With neither `path` nor `offer`, they are the spec's model. */
export const weightsRefSchema = z.object({
  serial: z.int().min(0).describe("The serial number of the weight update. Unlike a version, it is never used twice."),
  version: z.string().min(1).max(128).describe("The `weight_version` of the tokens that these weights generate."),
  path: z.string().min(1).max(4096).optional().describe("The folder that holds the weights, in Hugging Face format."),
  offer: z.string().min(1).max(128).optional().describe("The name under which a trainer offers them from its memory."),
});

export type WeightsRef = z.output<typeof weightsRefSchema>;

export const initialWeights: WeightsRef = { serial: 0, version: "0" };

/** `wait` lets requests that have started finish. `keep` stops them where they are. Both hold new ones. */
export const pauseModes = ["wait", "keep"] as const;
export type PauseMode = (typeof pauseModes)[number];

/** A service's pause state and weights. The operator stores them, and resends them until every report shows them. */
export interface ServiceControls {
  revision: number;
  paused?: PauseMode;
  /** No token may come from older weights, nor from newer ones until every agent has those. */
  weights: WeightsRef;
  /** The serial of the update that is under way. */
  incomingSerial?: number;
}

export const initialControls: ServiceControls = { revision: 0, weights: initialWeights };

export const controlRequestSchema = z.object({
  id: z.string().min(1).max(64),
  change: z.discriminatedUnion("type", [
    z.object({ type: z.literal("pause"), mode: z.enum(pauseModes) }),
    z.object({ type: z.literal("resume") }),
    weightsRefSchema
      .omit({ serial: true })
      .partial({ version: true })
      .extend({ type: z.literal("update") }),
  ]),
});

/** A gateway sends this to the operator, and resends it every `controlResendMs` until it has an outcome. */
export type ControlRequest = z.output<typeof controlRequestSchema>;

export const controlResendMs = 500;

export const controlOutcomeSchema = z.object({
  id: z.string().describe("The request's id."),
  version: z.string().optional().describe("The version of the new weights, after an update."),
  error: z.string().optional().describe("Why the request failed."),
  permanent: z.boolean().optional().describe("Whether the same request would fail again."),
});

export type ControlOutcome = z.output<typeof controlOutcomeSchema>;

export interface ControlNotice {
  controls: ServiceControls;
  outcomes: ControlOutcome[];
}

/** Gateways send these to each other. `abort` is resent until all have answered. Empty `requestIds` means all. */
export type AbortMessage =
  { type: "abort"; id: string; requestIds: string[] } | { type: "aborted"; id: string; gateway: string; count: number };

export interface FailureReport {
  message: string;
  /** Whether a retry with the same input and settings would fail too. */
  permanent: boolean;
}

/** One attempt to update a unit's weights. Attempts count from 1 within the epoch that the unit serves. */
export interface WeightUpdateAttempt {
  epoch: number;
  attempt: number;
}

export interface WeightUpdateProgress extends WeightUpdateAttempt {
  serial: number;
  phase: "staging" | "staged" | "applying" | "applied" | "discarded" | "failed";
  failure?: FailureReport;
}
