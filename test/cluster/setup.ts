import { startCluster } from "./harness/start.js";

/** One cluster serves every file. `node dist/test/cluster/harness/main.js` keeps one up across runs. */
export default async function setup() {
  if (process.env.MOESHIFT_TEST_CLUSTER) return undefined;
  const { folder, stop } = await startCluster();
  process.env.MOESHIFT_TEST_CLUSTER = folder;
  return stop;
}
