import type { Command } from "commander";
import { InputError, messageOf } from "../../support/errors.js";
import { shutdownSignal } from "../../support/process.js";

/** Adds the entry points of pods. All but the operator's are left out of the help text. */
export function addPodCommands(program: Command): void {
  program
    .command("operator")
    .description("run the Kubernetes operator; its Helm chart starts this")
    .action(runOperator);

  program
    .command("gateway", { hidden: true })
    .description("serve a service's HTTP API; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => (await import("../../gateway/main.js")).runGatewayPod(process.env));

  program
    .command("agent", { hidden: true })
    .description("Run one node of a unit. The operator starts this in each agent pod.")
    .action(async () => {
      const stop = shutdownSignal();
      const { runAgent } = await import("../../agent/main.js");
      await runAgent(process.env, stop);
    });

  program
    .command("install-agent", { hidden: true })
    .description("copy moeshift and its Node runtime to a folder, for an agent in another image")
    .argument("<folder>")
    .action(async (folder: string) => (await import("../../agent/drivers/install.js")).installAgent(folder));

  program
    .command("rollout", { hidden: true })
    .description("run one RolloutJob; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => (await import("../../rl/rollout/main.js")).runRolloutPod(process.env));

  program
    .command("trainer", { hidden: true })
    .description("run one node of a TrainingJob; a pod's entry point, configured by MOESHIFT_CONFIG")
    .action(async () => (await import("../../rl/train/job/main.js")).runTrainerPod(process.env));
}

async function runOperator(): Promise<void> {
  const settings = (await import("../../operator/settings.js")).readSettings(process.env);
  const [{ RestClient }, { loadKubeConfig }, { Operator }, { readListenHost }, { createLogger }] = await Promise.all([
    import("../../kube/rest-client.js"),
    import("../../kube/kubeconfig.js"),
    import("../../operator/operator.js"),
    import("../../protocol/environment.js"),
    import("../../support/log.js"),
  ]);
  const log = createLogger("operator");
  const operator = new Operator(new RestClient(loadKubeConfig()), settings, log);
  try {
    await operator.run(readListenHost(process.env), shutdownSignal());
    process.exit(0);
  } catch (error) {
    if (error instanceof InputError) throw error;
    log.fatal({ err: error }, messageOf(error));
    process.exit(1);
  }
}
