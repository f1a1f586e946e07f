import { isIPv6 } from "node:net";
import { z } from "zod";
import { InputError, messageOf } from "../support/errors.js";
import type { NatsAccess } from "./bus.js";

/** The environment of the pods that controllers make. Secrets travel here, never in `config` or in arguments. */
export const envVars = {
  /** The process's settings, as JSON. */
  config: "MOESHIFT_CONFIG",
  /** The address that the pod listens on, and that other pods reach it by. */
  podIp: "MOESHIFT_POD_IP",
  /** Set in the image: `kubectl port-forward` dials loopback, so there HTTP servers listen on every address. */
  listenAnywhere: "MOESHIFT_LISTEN_ANYWHERE",
  natsUrl: "MOESHIFT_NATS_URL",
  natsToken: "MOESHIFT_NATS_TOKEN",
  natsCredentials: "MOESHIFT_NATS_CREDENTIALS",
  natsCa: "MOESHIFT_NATS_CA",
  redisUrl: "MOESHIFT_REDIS_URL",
  redisCa: "MOESHIFT_REDIS_CA",
  /** The secret that a unit's ranks must prove that they know before a TCP stream carries any data. */
  unitSecret: "MOESHIFT_UNIT_SECRET",
} as const;

export type Environment = Readonly<Record<string, string | undefined>>;

export const serviceRefSchema = z.object({ namespace: z.string(), name: z.string() });

/** Where a pod's claims are mounted. A path within one may not leave it, even through a link. */
export const claimPathsSchema = z.array(z.string()).default([]);

function requiredVariable(environment: Environment, name: string): string {
  const value = environment[name];
  if (!value) throw new InputError(`${name} is not set; the operator and \`moeshift up\` set it for their pods`);
  return value;
}

export function readConfig<Config>(environment: Environment, schema: z.ZodType<Config>): Config {
  const text = requiredVariable(environment, envVars.config);
  try {
    return schema.parse(JSON.parse(text));
  } catch (error) {
    const cause = error instanceof z.ZodError ? z.prettifyError(error) : messageOf(error);
    throw new InputError(`${envVars.config} is not valid: ${cause}`);
  }
}

export function readPodIp(environment: Environment): string {
  return environment[envVars.podIp] || "127.0.0.1";
}

export function readListenHost(environment: Environment): string {
  const podIp = readPodIp(environment);
  if (!environment[envVars.listenAnywhere]) return podIp;
  return isIPv6(podIp) ? "::" : "0.0.0.0";
}

export function readNatsAccess(environment: Environment): NatsAccess {
  return {
    url: requiredVariable(environment, envVars.natsUrl),
    token: environment[envVars.natsToken] || undefined,
    credentials: environment[envVars.natsCredentials] || undefined,
    ca: environment[envVars.natsCa] || undefined,
  };
}
