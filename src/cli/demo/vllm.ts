import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import { InputError } from "../../support/errors.js";
import { packagePath, shutdownSignal } from "../../support/process.js";
import { engineVariables, installVllm } from "../install/engines.js";
import { isolationObstacle, runIsolated } from "../isolate.js";
import { interruptedCode } from "../options.js";

/** Makes sure that the processes which this one starts find a `vllm`. */
export async function provideVllm(): Promise<void> {
  Object.assign(process.env, engineVariables);
  const path = process.env.PATH ?? "";
  let command = path
    .split(delimiter)
    .map((folder) => join(folder, "vllm"))
    .find(isExecutable);
  if (!command) {
    const signal = shutdownSignal();
    const announce = (message: string): void => console.log(`There is no vllm on PATH. ${message}`);
    const folder = await installVllm({ announce, signal }).catch((error) => {
      if (signal.aborted) process.exit(interruptedCode);
      throw error instanceof InputError ? new InputError(`there is no vllm on PATH, and ${error.message}`) : error;
    });
    process.env.PATH = `${folder}${delimiter}${path}`;
    command = join(folder, "vllm");
  }
  console.log(`Using ${command}, which takes a few minutes to start on CPUs.`);
}

/**
 * Runs the demo again in a network namespace, and gives its exit code. Where that is not possible, or the gateway
 * must be reachable, it warns of vLLM's ports and gives nothing.
 */
export async function rerunIsolated(mustBeReachable: boolean): Promise<number | undefined> {
  const obstacle = mustBeReachable ? "the gateway must be reachable" : isolationObstacle();
  if (obstacle) {
    const risk = "vLLM's data-parallel ranks listen on every network interface, and ask for no key";
    console.error(
      `warning: ${risk}. The demo cannot keep them in a network namespace (${obstacle}), so run it only behind a firewall.`,
    );
    return undefined;
  }
  console.log("The demo runs in a network namespace that has only loopback. With --serve it has a live view instead.");
  const main = packagePath("dist/src/cli/main.js");
  return runIsolated([process.execPath, main, "demo", "--engine", "vllm", "--isolated"], { ipc: true });
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
