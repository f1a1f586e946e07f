import type { GatewayAddress, Platform } from "../../controllers/platform.js";
import { refOf } from "../../controllers/shared/names.js";
import type { MoEService } from "../api/moe-service.js";
import type { NatsAccess } from "../protocol/bus.js";
import { envVars } from "../protocol/environment.js";
import { servicePrefix } from "../protocol/subjects.js";
import type { Logger } from "../support/log.js";
import { NatsAccount } from "./nats-accounts.js";
import { RedisUsers } from "./redis-users.js";
import type { OperatorSettings } from "./settings.js";

const gatewayPort = 8000;

/** A NATS URL may be a list, and may lack its scheme. */
const withoutLogins = (urls: string): string => urls.replace(/[^,/]*@/g, "");

/** How services are placed on Kubernetes, and what each may reach. */
export class KubernetesPlatform implements Platform {
  readonly image: Platform["image"];
  readonly servers: Platform["servers"];
  readonly command = ["moeshift"];
  readonly agentPort = 8080;
  /** Absent when an external NATS gives everyone the same login. */
  readonly account?: NatsAccount;
  readonly redisUsers?: RedisUsers;
  private readonly issued = new Map<string, string | undefined>();

  constructor(
    private readonly settings: OperatorSettings,
    log: Logger,
  ) {
    const { image, seed, nats, natsConfigMap, redis, redisUsers } = settings;
    this.image = image;
    this.servers = { nats: withoutLogins(nats.url), redis: redis && withoutLogins(redis.url) };
    if (natsConfigMap) this.account = NatsAccount.bundled(seed);
    else if (nats.signingKey) this.account = NatsAccount.external(seed, nats.signingKey, nats.account);
    else log.warn("NATS has no signing key, so all services share one login and can reach each other's agents");
    if (redis && redisUsers) this.redisUsers = new RedisUsers(redis, seed, log);
    else if (redis) log.warn("all services share one Redis user and can read each other's journals");
  }

  /** The operator's own NATS credentials. */
  natsAccess(): NatsAccess {
    const { url, ca, token, credentials } = this.settings.nats;
    if (!this.account) return { url, ca, token, credentials };
    return { url, ca, credentials: this.account.credentials("operator", "moeshift.>") };
  }

  gateway({ metadata }: MoEService): GatewayAddress {
    return { port: gatewayPort, url: `http://${metadata.name}.${metadata.namespace}.svc:${gatewayPort}` };
  }

  async credentials(service: MoEService): Promise<Record<string, string>> {
    const { nats, redis } = this.settings;
    const prefix = servicePrefix(refOf(service.metadata));
    if (!this.issued.has(prefix)) this.issued.set(prefix, this.account?.credentials(prefix, `${prefix}.>`));
    const values = {
      [envVars.natsUrl]: nats.url,
      [envVars.natsCa]: nats.ca,
      [envVars.natsCredentials]: this.issued.get(prefix) ?? nats.credentials,
      [envVars.natsToken]: this.account ? undefined : nats.token,
      [envVars.redisUrl]: this.redisUsers?.grant(refOf(service.metadata)) ?? redis?.url,
      [envVars.redisCa]: redis?.ca,
    };
    return Object.fromEntries(Object.entries(values).flatMap(([name, value]) => (value ? [[name, value]] : [])));
  }

  async release(service: MoEService): Promise<void> {
    this.issued.delete(servicePrefix(refOf(service.metadata)));
    await this.redisUsers?.revoke(refOf(service.metadata));
  }
}
