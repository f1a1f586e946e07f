import { existsSync } from "node:fs";
import { cp } from "node:fs/promises";
import { join } from "node:path";
import { installedCommand } from "../../protocol/engine-settings.js";
import { InputError, messageOf } from "../../support/errors.js";
import { packagePath } from "../../support/process.js";

const parts = ["package.json", "dist", "build", "node_modules", "vllm-plugin"];

/** Copies this package and the Node runtime that runs it, so that an image with neither can run an agent. */
export async function installAgent(folder: string): Promise<void> {
  const root = packagePath(".");
  const [node] = installedCommand(folder);
  try {
    await cp(process.execPath, node);
    for (const part of parts.filter((one) => existsSync(join(root, one)))) {
      await cp(join(root, part), join(folder, part), { recursive: true, dereference: true });
    }
  } catch (error) {
    throw new InputError(`cannot copy the agent to ${folder}: ${messageOf(error)}`);
  }
}
