import { resolve } from "node:path";
import type { Command } from "commander";
import { shutdownSignal } from "../../support/process.js";
import { wholeNumber } from "../options.js";

const reportEvery = 100;

export function register(program: Command): void {
  program
    .command("train-demo-model")
    .description("train the small model of the examples, which writes out Collatz sequences, from random weights")
    .argument("<folder>", "a folder that is new or empty")
    .option("--updates <number>", "fewer leave it with mistakes", wholeNumber(1, 1_000_000), 1200)
    .action(trainDemoModel);
}

async function trainDemoModel(folder: string, { updates }: { updates: number }): Promise<void> {
  const { makeDemoModel } = await import("../../rl/train/demo-model.js");
  const signal = shutdownSignal();
  try {
    await makeDemoModel(resolve(folder), {
      updates,
      signal,
      report({ update, loss, right }) {
        if (update % reportEvery !== 0 && update !== updates) return;
        console.log(
          `update ${update} of ${updates}: loss ${loss.toFixed(4)}, ${Math.round(100 * right)}% of samples whole and right`,
        );
      },
    });
    console.log(`Wrote the model to ${folder}`);
  } catch (error) {
    if (!signal.aborted) throw error;
    process.exitCode = 130;
  }
}
