import type { V1Container } from "@kubernetes/client-node";
import type { MoEService } from "../src/api/moe-service.js";
import type { RolloutJob } from "../src/api/rollout-job.js";
import type { TrainingJob } from "../src/api/training-job.js";

/** What differs between a Kubernetes cluster and local mode, apart from where objects are kept. */
export interface Platform {
  /** The image of every pod that runs moeshift. */
  image: Pick<V1Container, "image" | "imagePullPolicy"> & { pullSecrets?: string[] };
  /** The `moeshift` command in that image. A pod's `args` name the subcommand. */
  command: string[];
  /** The port of an agent's probes and metrics. 0 lets the system pick. */
  agentPort: number;
  /** In local mode, where pods have no volumes, this is the folder that a weight update may read from. */
  volumePath?: string;
  /** The addresses in `credentials`, without logins. Pods read those only at start, so a change replaces the pods. */
  servers?: { nats: string; redis?: string };
  gateway(service: MoEService): GatewayAddress;
  /** Where a job's pod writes its termination message, if not to the usual /dev/termination-log. */
  terminationMessagePath?(job: RolloutJob | TrainingJob): string;
  /**
   * The variables by which the service's pods reach NATS and Redis. They are kept in the service's Secret, and come
   * back as `current`. This is called at every reconcile, and the Secret is written only when the answer differs.
   */
  credentials(service: MoEService, current: Record<string, string>): Promise<Record<string, string>>;
  /** Clears what a deleted service left outside the cluster. If it fails or hangs, it is skipped and reported. */
  release(service: MoEService): Promise<void>;
}

export interface GatewayAddress {
  /** The port that the gateway listens on, and that its Service exposes. */
  port: number;
  url: string;
  /** In local mode, the server to which the gateway passes the requests of `moeshift status` and `switch`. */
  localApiUrl?: string;
}
