import { existsSync } from "node:fs";
import { cp } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { installedCommand } from "../protocol/outside-settings.js";
import { InputError, messageOf } from "../support/errors.js";

const parts = ["package.json", "dist", "build", "node_modules"];

/** Copies this package and the Node runtime that runs it, so that an image with neither can run an agent. */
export async function installAgent(folder: string): Promise<void> {
  const root = dirname(createRequire(import.meta.url).resolve("#root/package.json"));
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
