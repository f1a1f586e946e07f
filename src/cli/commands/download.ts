import type { Command } from "commander";
import { systemClock } from "../../support/clock.js";
import { InputError } from "../../support/errors.js";

interface Options {
  to: string;
  revision: string;
  tokenizerOnly: boolean;
}

export function register(program: Command): void {
  program
    .command("download")
    .description("download a model from the Hugging Face Hub; HF_TOKEN and HF_ENDPOINT are honoured")
    .argument("<repository>", "such as Qwen/Qwen3-30B-A3B")
    .requiredOption("--to <folder>", "where to put it; an interrupted download there is resumed")
    .option("--revision <name>", "a branch, tag or commit", "main")
    .option("--tokenizer-only", "leave out the weights", false)
    .action(async (repository: string, { to, revision, tokenizerOnly }: Options) => {
      const endpoint = (process.env.HF_ENDPOINT || "https://huggingface.co").replace(/\/+$/, "");
      const token = process.env.HF_TOKEN?.trim();
      if (!/^https?:\/\//.test(endpoint)) throw new InputError("HF_ENDPOINT must begin with https:// or http://");
      if (/^[^/]*\/\/[^/]*@/.test(endpoint)) throw new InputError("HF_ENDPOINT may not hold a password; set HF_TOKEN");
      if (token && !/^[!-~]+$/.test(token)) throw new InputError("HF_TOKEN must be one word of plain ASCII");
      if (!/^\w[-\w.]*(\/\w[-\w.]*)?$/.test(repository)) {
        throw new InputError(`${repository} is not a repository's name; write OWNER/MODEL`);
      }
      const { downloadModel } = await import("../../model/hub/download.js");
      const log = (await import("../../support/log.js")).createLogger("download");
      await downloadModel({
        endpoint,
        repository,
        revision,
        token,
        folder: to,
        tokenizerOnly,
        clock: systemClock,
        log,
      });
    });
}
