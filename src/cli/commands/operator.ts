import type { Command } from "commander";
import { InputError, messageOf } from "../../support/errors.js";
import { shutdownSignal } from "../../support/process.js";

export function register(program: Command): void {
  program
    .command("operator")
    .description("run the Kubernetes operator; its Helm chart starts this")
    .action(async () => {
      const settings = (await import("../../operator/settings.js")).readSettings(process.env);
      const [{ RestClient }, { loadKubeConfig }, { Operator }, { readListenHost }, { createLogger }] =
        await Promise.all([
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
    });
}
