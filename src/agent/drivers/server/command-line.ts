import { networkInterfaces } from "node:os";
import type { Environment } from "../../../protocol/environment.js";
import type { EngineAdapter, ServerLaunch } from "../adapters/adapter.js";

export interface CommandLine {
  argv: string[];
  env: Environment;
}

/** Both engines take the last value of a repeated flag, so the order of the parts is their precedence. */
export function commandLine(adapter: EngineAdapter, launch: ServerLaunch, environment: Environment): CommandLine {
  const { command, defaults, required } = adapter.invocation(launch, environment);
  const { args, layoutArgs } = launch.settings;
  // An engine may run a checkpoint's own code, so it does not inherit the agent's credentials.
  const inherited = Object.entries(environment).filter(([name]) => !name.startsWith("MOESHIFT_"));
  return {
    argv: [...command, ...defaults.args, ...args, ...(layoutArgs[launch.layout] ?? []), ...required.args],
    env: {
      PYTHONUNBUFFERED: "1",
      ...socketInterface(launch.podIp),
      ...defaults.env,
      ...Object.fromEntries(inherited),
      ...required.env,
    },
  };
}

const secretName = /(^|_)(TOKEN|KEY|SECRET|PASSWORD)(_|$)/i;
/** Shorter values are switches and counts, as in `VLLM_MAX_TOKEN_LEN`, and would match any text. */
const minSecretLength = 8;

/** An engine's log reaches the agent's log and the service's status, so secrets in it are replaced by their names. */
export function secretRedactor(env: Environment): (line: string) => string {
  const secrets = Object.entries(env).flatMap(([name, value = ""]) =>
    secretName.test(name) && value.trim().length >= minSecretLength ? [{ name, value: value.trim() }] : [],
  );
  return (line) => secrets.reduce((text, { name, value }) => text.replaceAll(value, () => `$${name}`), line);
}

/** Left to guess, Gloo and NCCL may pick an interface on which the other nodes cannot be reached. */
function socketInterface(podIp: string): Record<string, string> {
  const [name] =
    Object.entries(networkInterfaces()).find(([, all]) => all?.some(({ address }) => address === podIp)) ?? [];
  return name ? { GLOO_SOCKET_IFNAME: name, NCCL_SOCKET_IFNAME: name } : {};
}
