import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { isRecord } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import { cachedFolder } from "./cache.js";

const systemBundle = "/etc/ssl/certs/ca-certificates.crt";
const timeoutMs = 3_600_000;
/** The minor versions of Python 3 that the engines' packages take. */
const [oldest, newest] = [11, 14];
const quotedLines = 12;

/** Gives a command's output, or an error that quotes the end of its standard error. */
async function run([command = "", ...args]: string[], signal?: AbortSignal): Promise<string> {
  const env = { ...(existsSync(systemBundle) && { SSL_CERT_FILE: systemBundle }), ...process.env };
  try {
    return (await promisify(execFile)(command, args, { env, maxBuffer: 2 ** 26, timeout: timeoutMs, signal })).stdout;
  } catch (error) {
    signal?.throwIfAborted();
    const { killed, stderr } = isRecord(error) ? error : {};
    const lastLines = String(stderr || messageOf(error))
      .trim()
      .split("\n")
      .slice(-quotedLines)
      .join("\n");
    const outcome = killed ? `did not end within ${timeoutMs / 60_000} minutes` : "failed";
    throw new InputError(`\`${[basename(command), ...args].join(" ")}\` ${outcome}:\n${lastLines}`);
  }
}

export async function assertPython(purpose: string): Promise<void> {
  const need = `${purpose} needs Python 3.${oldest} to 3.${newest}, with pip`;
  const version = await run(["python3", "--version"]).catch(() => undefined);
  if (version === undefined) throw new InputError(`${need}, and no python3 on PATH runs`);
  const minor = Number(/ 3\.(\d+)/.exec(version)?.[1]);
  if (!(minor >= oldest && minor <= newest))
    throw new InputError(`${need}, and the python3 on PATH is ${version.trim()}`);
  await run(["python3", "-m", "pip", "--version"]).catch(() => {
    throw new InputError(`${need}, and the python3 on PATH has no pip; on Debian it is in the package python3-pip`);
  });
}

/** Makes a virtual environment that survives being renamed, and installs into it. */
export async function installPackages(folder: string, args: string[], signal?: AbortSignal): Promise<void> {
  const tools = await cachedFolder("uv", async (draft) => {
    await run(["python3", "-m", "pip", "install", "--target", draft, "uv"], signal);
  });
  const uv = join(tools, "bin", "uv");
  await run([uv, "venv", "--relocatable", "--allow-existing", "--python", "python3", folder], signal);
  await run([uv, "pip", "install", "--python", join(folder, "bin", "python"), ...args], signal);
}
