import { z } from "zod";
import type { NatsAccess } from "../protocol/bus.js";
import { type Environment, envVars, readConfig, readNatsAccess } from "../protocol/environment.js";
import { InputError } from "../support/errors.js";

const operatorVariables = {
  /** The secret from which every service's credentials are derived. */
  seed: "MOESHIFT_SEED",
  natsSigningKey: "MOESHIFT_NATS_SIGNING_KEY",
  natsAccount: "MOESHIFT_NATS_ACCOUNT",
} as const;

const configSchema = z.object({
  /** The image of the pods that the operator makes. */
  image: z.object({
    image: z.string().min(1),
    imagePullPolicy: z.string().optional(),
    pullSecrets: z.array(z.string()).optional(),
  }),
  /** Where the operator runs, and keeps its Lease. */
  namespace: z.string().min(1),
  /** The namespace to watch. If it is empty, all are watched. */
  watchNamespace: z.string().default(""),
  lease: z.object({ name: z.string().min(1), seconds: z.int().min(3).default(15) }),
  /** Serves /healthz, /readyz and /metrics. */
  port: z.int().min(0).default(8080),
  /** With the chart's own NATS, the ConfigMap in which that server expects its accounts. */
  natsConfigMap: z.string().optional(),
  /** Whether each service gets a Redis user of its own. Otherwise all share the operator's URL. */
  redisUsers: z.boolean().default(true),
});

export interface OperatorSettings extends z.output<typeof configSchema> {
  seed: string;
  nats: NatsAccess & { signingKey?: string; account?: string };
  redis?: { url: string; ca?: string };
}

/** Reads the operator's settings from the environment, where the Helm chart puts them. */
export function readSettings(environment: Environment): OperatorSettings {
  const optional = (name: string): string | undefined => environment[name]?.trim() || undefined;
  if (!optional(envVars.config)) {
    throw new InputError(`${envVars.config} is not set; the operator is meant to be installed with its Helm chart`);
  }
  const config = readConfig(environment, configSchema);
  const seed = optional(operatorVariables.seed) ?? "";
  if (seed.length < 32) throw new InputError(`${operatorVariables.seed} must have at least 32 random characters`);
  const redisUrl = optional(envVars.redisUrl);
  if (redisUrl && !(URL.canParse(redisUrl) && /^rediss?:\/\//.test(redisUrl))) {
    throw new InputError("the Redis URL must look like redis://USER:PASSWORD@HOST:PORT, or rediss:// for TLS");
  }
  return {
    ...config,
    seed,
    nats: {
      ...readNatsAccess(environment),
      signingKey: optional(operatorVariables.natsSigningKey),
      account: optional(operatorVariables.natsAccount),
    },
    redis: redisUrl ? { url: redisUrl, ca: optional(envVars.redisCa) } : undefined,
  };
}
