import { readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { natsServerPath, redisServerPath } from "../../support/servers.js";
import type { Image } from "./kubelet/host.js";
import { checkout } from "./tools.js";

export const chart = join(checkout, "charts/moeshift");

/** The images that the chart names, and `moeshift:next` to upgrade to. Any other cannot be pulled. */
export async function testImages(): Promise<Record<string, Image>> {
  const read = (file: string): string => readFileSync(join(chart, file), "utf8");
  const { image, nats, redis } = parse(read("values.yaml"));
  const server = (name: string, path: string): Image => ({
    entrypoint: [],
    programs: { [name]: realpathSync(path) },
    folders: [],
    user: 0,
  });
  const moeshift: Image = {
    entrypoint: ["moeshift"],
    programs: { moeshift: join(checkout, "dist/src/cli/main.js"), node: process.execPath },
    folders: [checkout, realpathSync(join(checkout, "node_modules"))],
    user: 65532,
  };
  return {
    [`${image.repository}:${parse(read("Chart.yaml")).appVersion}`]: moeshift,
    [`${image.repository}:next`]: moeshift,
    [`${nats.image.repository}:${nats.image.tag}`]: server("nats-server", await natsServerPath()),
    [`${redis.image.repository}:${redis.image.tag}`]: server("redis-server", await redisServerPath()),
  };
}
