#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { InputError } from "../support/errors.js";
import { addModelCommands } from "./commands/models.js";
import { addPlanningCommands } from "./commands/planning.js";
import { addPodCommands } from "./commands/pods.js";
import { addServiceCommands } from "./commands/service.js";

const { version }: { version: string } = createRequire(import.meta.url)("#root/package.json");
const program = new Command("moeshift")
  .description("Elastic Mixture-of-Experts serving and RL rollout")
  .version(version);

// Every pod starts here. So commands/ only declares flags, and each command imports its code when it runs, which keeps
// a process from loading the others. The order is that of the help text.
addServiceCommands(program);
addPlanningCommands(program);
addModelCommands(program);
addPodCommands(program);

try {
  await program.parseAsync();
} catch (error) {
  console.error(error instanceof InputError ? `error: ${error.message}` : error);
  process.exit(1);
}
