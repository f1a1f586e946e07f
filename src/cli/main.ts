#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command } from "commander";
import { InputError } from "../support/errors.js";
import * as agent from "./commands/agent.js";
import * as check from "./commands/check.js";
import * as demo from "./commands/demo.js";
import * as download from "./commands/download.js";
import * as estimate from "./commands/estimate.js";
import * as gateway from "./commands/gateway.js";
import * as installAgent from "./commands/install-agent.js";
import * as kernels from "./commands/kernels.js";
import * as makeModel from "./commands/make-model.js";
import * as operator from "./commands/operator.js";
import * as plan from "./commands/plan.js";
import * as planTraining from "./commands/plan-training.js";
import * as rollout from "./commands/rollout.js";
import * as simulate from "./commands/simulate.js";
import * as status from "./commands/status.js";
import * as switchLayout from "./commands/switch.js";
import * as trainDemoModel from "./commands/train-demo-model.js";
import * as trainer from "./commands/trainer.js";
import * as up from "./commands/up.js";
import * as validate from "./commands/validate.js";

const { version }: { version: string } = createRequire(import.meta.url)("#root/package.json");
const program = new Command("moeshift")
  .description("Elastic Mixture-of-Experts serving and RL rollout")
  .version(version);

/** In the order of the help text. */
const commands = [
  demo,
  up,
  status,
  switchLayout,
  validate,
  check,
  plan,
  estimate,
  simulate,
  planTraining,
  kernels,
  download,
  makeModel,
  trainDemoModel,
  operator,
  gateway,
  agent,
  installAgent,
  rollout,
  trainer,
];
for (const command of commands) command.register(program);

try {
  await program.parseAsync();
} catch (error) {
  console.error(error instanceof InputError ? `error: ${error.message}` : error);
  process.exit(1);
}
