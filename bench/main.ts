import { readdirSync } from "node:fs";
import { InputError } from "../src/support/errors.js";

const names = readdirSync(new URL(".", import.meta.url))
  .filter((file) => file.endsWith(".js") && file !== "main.js")
  .map((file) => file.slice(0, -".js".length));

const [name = "targets", ...args] = process.argv.slice(2);
try {
  if (!names.includes(name)) throw new InputError(`there is no benchmark "${name}"; choose from ${names.join(", ")}`);
  const benchmark: { run(args: string[]): Promise<void> } = await import(`./${name}.js`);
  await benchmark.run(args);
} catch (error) {
  console.error(error instanceof InputError ? `error: ${error.message}` : error);
  process.exitCode = 1;
}
