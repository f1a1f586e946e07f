import { z } from "zod";

/** A set of weights, and where a unit gets it. With neither `path` nor `offer`, it is the model of the spec. */
export const weightsRefSchema = z.object({
  serial: z.int().min(0).describe("Counts the service's updates. Unlike a version, it is never used twice."),
  version: z.string().min(1).max(128).describe("The `weight_version` of the tokens that these weights make."),
  path: z.string().min(1).max(4096).optional().describe("A Hugging Face folder that holds them."),
  offer: z.string().min(1).max(128).optional().describe("The name under which a trainer offers them from its memory."),
});

export type WeightsRef = z.output<typeof weightsRefSchema>;

export const initialWeights: WeightsRef = { serial: 0, version: "0" };

/** `wait` lets requests that have started finish. `keep` stops them where they are. Both hold new ones. */
export const pauseModes = ["wait", "keep"] as const;
export type PauseMode = (typeof pauseModes)[number];

/** What trainers have set for a whole service. The operator keeps it, and tells it until every report shows it. */
export interface ServiceControls {
  revision: number;
  paused?: PauseMode;
  /** No token may come from older ones, nor from newer ones until every agent has those. */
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

/** From a gateway to the operator, said again at every `requestIntervalMs` until it has an outcome. */
export type ControlRequest = z.output<typeof controlRequestSchema>;

export const controlResendMs = 500;

export const controlOutcomeSchema = z.object({
  id: z.string().describe("The request's id."),
  version: z.string().optional().describe("The version that an update brought."),
  error: z.string().optional().describe("Why it failed."),
  permanent: z.boolean().optional().describe("Whether the same request would fail again."),
});

export type ControlOutcome = z.output<typeof controlOutcomeSchema>;

export interface ControlNotice {
  controls: ServiceControls;
  outcomes: ControlOutcome[];
}

/** Between gateways. `abort` is said again until every gateway has answered. No `requestIds` means all requests. */
export type AbortMessage =
  { type: "abort"; id: string; requestIds: string[] } | { type: "aborted"; id: string; gateway: string; count: number };

export interface FailureReport {
  message: string;
  /** Whether a retry with the same input and settings would fail too. */
  permanent: boolean;
}

/** One try at giving a unit other weights. Attempts count from 1 within the epoch that the unit serves. */
export interface WeightUpdateAttempt {
  epoch: number;
  attempt: number;
}

export interface WeightUpdateProgress extends WeightUpdateAttempt {
  serial: number;
  phase: "staging" | "staged" | "applying" | "applied" | "discarded" | "failed";
  failure?: FailureReport;
}
