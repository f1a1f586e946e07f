import { type Command, InvalidArgumentError, Option } from "commander";

/** What a shell reports for a command that Ctrl-C ended. */
export const interruptedCode = 130;

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };
}

export function filesOption(): Option {
  return new Option("-f, --filename <file>", "a YAML or JSON manifest; may be repeated")
    .argParser((file, files: string[] = []) => [...files, file])
    .makeOptionMandatory();
}

/** The options that say which local mode or cluster a command is about. They parse to `ConnectOptions`. */
export function withTarget(command: Command): Command {
  return command
    .option("--server <url>", "a gateway of `moeshift up`; without it, the current kubeconfig")
    .addOption(new Option("--context <name>", "a kubeconfig context").conflicts("server"))
    .option("-n, --namespace <name>", "the namespace");
}
