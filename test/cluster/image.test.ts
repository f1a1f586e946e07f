import { join } from "node:path";
import { expect, it } from "vitest";
import { scratchFolder } from "../support/fixtures.js";
import { baseRoot, contained, installBuildTools } from "./support/base-image.js";

it("builds the Dockerfile, and starts every role's entry point as a user who is not root", {
  timeout: 1_800_000,
}, async () => {
  await installBuildTools();
  const store = scratchFolder();
  const storage = ["--storage-driver", "vfs", "--root", join(store, "root"), "--runroot", join(store, "run")];
  const env = { ...process.env, BUILDAH_ISOLATION: "chroot" };
  const buildah = async (words: string, ...more: string[]) =>
    (await contained(["buildah", ...storage, ...words.split(" "), ...more], { env })).trim();

  const draft = await buildah("from scratch");
  await buildah(`add --quiet ${draft}`, await baseRoot(), "/");
  // Where this machine reaches its packages through a proxy of its own, the build must trust the same certificates.
  if (process.env.NODE_EXTRA_CA_CERTS) {
    await buildah(`add --quiet ${draft}`, process.env.NODE_EXTRA_CA_CERTS, "/etc/extra-ca.pem");
    await buildah(`config --env NODE_EXTRA_CA_CERTS=/etc/extra-ca.pem ${draft}`);
  }
  await buildah(`config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin ${draft}`);
  await buildah(`commit --quiet --rm ${draft} base`);
  await buildah("bud --pull-never --build-arg BASE=base --tag moeshift .");

  const { config } = JSON.parse(await buildah("inspect --type image moeshift")).OCIv1;
  const container = await buildah("from --pull-never moeshift");
  const run = (...command: string[]) => buildah(`run ${container} --`, ...command);
  expect(await run("id", "-u")).toBe("65532");
  expect(await run(...config.Entrypoint, ...config.Cmd)).toContain("Usage: moeshift");
  for (const role of ["operator", "gateway", "agent", "rollout"]) {
    await expect(run(...config.Entrypoint, role)).rejects.toThrow("error: MOESHIFT_CONFIG is not set");
  }
  const loads =
    'require("./build/kernels.node"); import("./dist/src/operator/operator.js").then(() => console.log("loaded"))';
  expect(
    await run(
      "sh",
      "-c",
      `cd /opt/moeshift && ! command -v g++ && test ! -e node_modules/vitest && node -e '${loads}'`,
    ),
  ).toBe("loaded");
});
