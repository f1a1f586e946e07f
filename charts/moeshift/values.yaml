# The image of the operator, and the default image of the pods that it makes. Build it from the Dockerfile.
image:
  repository: moeshift
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# Names of Secrets. Each must also exist in every namespace that has a service.
imagePullSecrets: []

crds:
  # Turn off if the CRDs are applied apart from the chart.
  install: true
  # Deleting a CRD deletes every resource of its kind.
  keep: true

operator:
  # One leads and the others stand by.
  replicas: 2
  # Empty means every namespace.
  watchNamespace: ""
  # How long a standby waits after a leader that died.
  leaseSeconds: 15
  logLevel: info
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }

credentials:
  # A Secret with the keys `seed` and `redis-password`, each 32 or more random letters and digits. Without it the
  # chart makes one. Set it wherever Helm renders without a cluster, as under Argo CD.
  existingSecret: ""

nats:
  # Runs a server for moeshift. Turn off to use `external`.
  bundled: true
  image: { repository: nats, tag: 2.12-alpine }
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 1Gi }
  external:
    # nats://HOST:PORT, or tls://HOST:PORT. Separate several with commas.
    url: ""
    # A Secret with `signing-key` (and `account`) for a login per service, or `creds` or `token` for one shared
    # login. It may also have `ca.crt`.
    secret: ""

redis:
  # Runs a server for the gateways' journals. With neither this nor `external`, journals stay in the gateways' memory.
  bundled: true
  image: { repository: redis, tag: 7.4-alpine }
  maxMemory: 512mb
  resources:
    requests: { cpu: 50m, memory: 128Mi }
    limits: { memory: 1Gi }
  external:
    # A Secret with `url` (redis:// or rediss://, with user and password). It may also have `ca.crt`.
    secret: ""
    # Gives each service a user of its own. The URL's user must be allowed to run ACL SETUSER and ACL DELUSER.
    userPerService: true

# For the pods of this chart.
pods:
  annotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: { type: RuntimeDefault }

networkPolicy:
  # Lets only moeshift's pods reach the bundled NATS and Redis.
  enabled: true

serviceMonitor:
  # Needs the Prometheus Operator. Scrapes the operator, and every service's gateways and agents.
  enabled: false
  interval: 30s
  labels: {}

prometheusRule:
  # Needs the Prometheus Operator, and the scrapes above. The rules are in monitoring/alerts.yaml.
  enabled: false
  labels: {}
  # Names of alerts to leave out.
  disabled: []

grafanaDashboard:
  # A ConfigMap of monitoring/dashboard.json, with the label that Grafana's sidecar looks for.
  enabled: false
  labels: { grafana_dashboard: "1" }
