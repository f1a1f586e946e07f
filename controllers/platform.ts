import type { V1Container } from "@kubernetes/client-node";
import type { MoEService } from "../src/api/moe-service.js";
import type { RolloutJob } from "../src/api/rollout-job.js";
import type { TrainingJob } from "../src/api/training-job.js";

/** What differs between a Kubernetes cluster and local mode, apart from where objects are kept. */
export interface Platform {
  /** The image of every role. */
  image: Pick<V1Container, "image" | "imagePullPolicy"> & { pullSecrets?: string[] };
  /** Runs the `moeshift` command in that image. A pod's `args` name the role. */
  command: string[];
  /** The port of an agent's probes and metrics. 0 lets the system pick. */
  agentPort: number;
  /** Where pods have no volumes: the folder that a weight update may read from. */
  volumePath?: string;
  /** Where `credentials` lead, without the logins. A pod reads that only as it starts, so a change replaces it. */
  servers?: { nats: string; redis?: string };
  gateway(service: MoEService): GatewayAddress;
  /** Where a runner leaves its last words, if not in the usual /dev/termination-log. */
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
  /** What the gateway listens on, and its Service exposes. */
  port: number;
  url: string;
  /** In local mode, the server to which the gateway passes the requests of `moeshift status` and `switch`. */
  localApiUrl?: string;
}
