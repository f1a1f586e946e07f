#!/usr/bin/env node
import { existsSync, readdirSync } from "node:fs";
import { Command } from "commander";
import { InputError } from "../support/errors.js";

const program = new Command("moeshift").description("Elastic Mixture-of-Experts serving and RL rollout");

const folder = new URL("./commands/", import.meta.url);
for (const file of (existsSync(folder) ? readdirSync(folder) : []).filter((name) => name.endsWith(".js"))) {
  const command: { register(program: Command): void } = await import(new URL(file, folder).href);
  command.register(program);
}

try {
  await program.parseAsync();
} catch (error) {
  console.error(error instanceof InputError ? `error: ${error.message}` : error);
  process.exit(1);
}
