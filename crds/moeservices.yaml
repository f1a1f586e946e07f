# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: moeservices.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-963f4334c8e894ee
spec:
  group: moeshift.dev
  scope: Namespaced
  names:
    kind: MoEService
    listKind: MoEServiceList
    plural: moeservices
    singular: moeservice
    shortNames:
      - moe
    categories:
      - moeshift
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
        scale:
          specReplicasPath: .spec.units.min
          statusReplicasPath: .status.replicas
          labelSelectorPath: .status.selector
      additionalPrinterColumns:
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Units
          type: integer
          jsonPath: .status.readyReplicas
        - name: Layout
          type: string
          jsonPath: .status.layouts
        - name: Weights
          type: string
          jsonPath: .status.controls.weights.version
          priority: 1
        - name: Engine
          type: string
          jsonPath: .spec.engine
          priority: 1
        - name: Pool
          type: string
          jsonPath: .spec.pool
          priority: 1
        - name: Endpoint
          type: string
          jsonPath: .status.endpoint
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: A MoEService serves a model behind an OpenAI-compatible gateway, and changes layout while it serves.
          type: object
          required:
            - spec
          properties:
            apiVersion:
              description: moeshift.dev/v1alpha1
              type: string
            kind:
              description: MoEService
              type: string
            metadata:
              type: object
            spec:
              description: The desired state.
              type: object
              required:
                - pool
                - model
              x-kubernetes-validations:
                - rule: "!has(self.minNodesPerUnit) || self.minNodesPerUnit <= self.nodesPerUnit"
                  message: minNodesPerUnit may not exceed nodesPerUnit
                  fieldPath: .minNodesPerUnit
                - rule: self.engine != 'builtin' || !has(self.engineArgs)
                  message: engineArgs is for vllm and sglang; the built-in engine's settings go under builtin
                  fieldPath: .engineArgs
                - rule: self.engine == 'builtin' || !has(self.builtin)
                  message: builtin is for the built-in engine; vllm and sglang take engineArgs
                  fieldPath: .builtin
                - rule: self.engine != 'builtin' || !(has(self.layoutArgs) || has(self.engineStartTimeout))
                  message: layoutArgs and engineStartTimeout are for vllm and sglang
                  fieldPath: .engine
                - rule: "!has(self.switchStrategy) || (self.engine != 'builtin') == (self.switchStrategy in ['sleep', 'surge', 'restart',
                    'reshard'])"
                  message: the built-in engine switches overlapped or inPlace; vllm and sglang by sleep, surge or restart, and vllm also
                    by reshard
                  fieldPath: .switchStrategy
                - rule: "!has(self.switchStrategy) || self.switchStrategy != 'reshard' || self.engine == 'vllm'"
                  message: only vllm can switch by reshard
                  fieldPath: .switchStrategy
              properties:
                pool:
                  description: The GPUPool that the service takes nodes from.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                model:
                  description: Where the checkpoint is.
                  type: object
                  x-kubernetes-validations:
                    - rule: has(self.hub) != (has(self.path) || has(self.claimName))
                      message: give either hub, or path and/or claimName
                    - rule: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')"
                      message: a path within a claim may not have .. in it
                      fieldPath: .path
                  properties:
                    path:
                      description: "The Hugging Face folder: in the image, within `claimName`, or in local mode relative to the manifest."
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: A PersistentVolumeClaim that holds the model. It is mounted read-only.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    hub:
                      description: A Hugging Face Hub repository that each pod downloads.
                      type: object
                      required:
                        - repository
                      properties:
                        repository:
                          description: The repository, such as Qwen/Qwen3-30B-A3B.
                          type: string
                          maxLength: 200
                          pattern: ^[A-Za-z0-9][-\w.]*(\/[A-Za-z0-9][-\w.]*)?$
                        revision:
                          description: The branch, tag or commit to download.
                          type: string
                          default: main
                          minLength: 1
                          maxLength: 200
                        tokenSecret:
                          description: The access token, for a gated or private repository.
                          type: object
                          required:
                            - name
                            - key
                          properties:
                            name:
                              description: The name of a Secret in the same namespace.
                              type: string
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            key:
                              description: The key in the Secret.
                              type: string
                              minLength: 1
                              maxLength: 253
                engine:
                  description: The inference engine.
                  type: string
                  default: builtin
                  enum:
                    - builtin
                    - vllm
                    - sglang
                engineArgs:
                  description: Extra arguments for the command line of vLLM or SGLang.
                  type: array
                  maxItems: 256
                  x-kubernetes-validations:
                    - rule: self.all(arg, !(arg.split('=')[0] in ['--model', '--model-path', '--model_path', '--host', '--port', '--uds',
                        '--api-key', '--api_key', '--headless', '--logprobs-mode', '--logprobs_mode',
                        '--tensor-parallel-size', '--tensor_parallel_size', '-tp', '--tp-size', '--tp_size', '--tp',
                        '--pipeline-parallel-size', '--pipeline_parallel_size', '-pp', '--pp-size', '--pp_size',
                        '--data-parallel-size', '--data_parallel_size', '-dp', '--dp-size', '--dp_size', '--dp',
                        '--attn-dp-size', '--attn_dp_size', '--enable-dp-attention', '--enable_dp_attention',
                        '--data-parallel-size-local', '--data_parallel_size_local', '--data-parallel-address',
                        '--data_parallel_address', '--data-parallel-rpc-port', '--data_parallel_rpc_port',
                        '--data-parallel-start-rank', '--data_parallel_start_rank', '--enable-expert-parallel',
                        '--enable_expert_parallel', '-ep', '--ep-size', '--ep_size', '--ep', '--nnodes', '--node-rank',
                        '--node_rank', '--dist-init-addr', '--dist_init_addr', '--scheduling-policy',
                        '--scheduling_policy', '--schedule-low-priority-values-first',
                        '--schedule_low_priority_values_first']))
                      message: moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs
                        mode; leave those flags out
                    - rule: self.all(arg, !arg.matches('^--(hf.token|(admin.)?api.key)(=|$)'))
                      message: arguments show in logs and process lists; give a token or key through env, from a Secret
                  items:
                    type: string
                    maxLength: 4096
                layoutArgs:
                  description: Extra arguments that apply in one layout only. They come after `engineArgs`.
                  type: object
                  properties:
                    ep:
                      description: Extra arguments in the `ep` layout.
                      type: array
                      maxItems: 256
                      x-kubernetes-validations:
                        - rule: self.all(arg, !(arg.split('=')[0] in ['--model', '--model-path', '--model_path', '--host', '--port', '--uds',
                            '--api-key', '--api_key', '--headless', '--logprobs-mode', '--logprobs_mode',
                            '--tensor-parallel-size', '--tensor_parallel_size', '-tp', '--tp-size', '--tp_size', '--tp',
                            '--pipeline-parallel-size', '--pipeline_parallel_size', '-pp', '--pp-size', '--pp_size',
                            '--data-parallel-size', '--data_parallel_size', '-dp', '--dp-size', '--dp_size', '--dp',
                            '--attn-dp-size', '--attn_dp_size', '--enable-dp-attention', '--enable_dp_attention',
                            '--data-parallel-size-local', '--data_parallel_size_local', '--data-parallel-address',
                            '--data_parallel_address', '--data-parallel-rpc-port', '--data_parallel_rpc_port',
                            '--data-parallel-start-rank', '--data_parallel_start_rank', '--enable-expert-parallel',
                            '--enable_expert_parallel', '-ep', '--ep-size', '--ep_size', '--ep', '--nnodes',
                            '--node-rank', '--node_rank', '--dist-init-addr', '--dist_init_addr', '--scheduling-policy',
                            '--scheduling_policy', '--schedule-low-priority-values-first',
                            '--schedule_low_priority_values_first']))
                          message: moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs
                            mode; leave those flags out
                        - rule: self.all(arg, !arg.matches('^--(hf.token|(admin.)?api.key)(=|$)'))
                          message: arguments show in logs and process lists; give a token or key through env, from a Secret
                      items:
                        type: string
                        maxLength: 4096
                    tp:
                      description: Extra arguments in the `tp` layout.
                      type: array
                      maxItems: 256
                      x-kubernetes-validations:
                        - rule: self.all(arg, !(arg.split('=')[0] in ['--model', '--model-path', '--model_path', '--host', '--port', '--uds',
                            '--api-key', '--api_key', '--headless', '--logprobs-mode', '--logprobs_mode',
                            '--tensor-parallel-size', '--tensor_parallel_size', '-tp', '--tp-size', '--tp_size', '--tp',
                            '--pipeline-parallel-size', '--pipeline_parallel_size', '-pp', '--pp-size', '--pp_size',
                            '--data-parallel-size', '--data_parallel_size', '-dp', '--dp-size', '--dp_size', '--dp',
                            '--attn-dp-size', '--attn_dp_size', '--enable-dp-attention', '--enable_dp_attention',
                            '--data-parallel-size-local', '--data_parallel_size_local', '--data-parallel-address',
                            '--data_parallel_address', '--data-parallel-rpc-port', '--data_parallel_rpc_port',
                            '--data-parallel-start-rank', '--data_parallel_start_rank', '--enable-expert-parallel',
                            '--enable_expert_parallel', '-ep', '--ep-size', '--ep_size', '--ep', '--nnodes',
                            '--node-rank', '--node_rank', '--dist-init-addr', '--dist_init_addr', '--scheduling-policy',
                            '--scheduling_policy', '--schedule-low-priority-values-first',
                            '--schedule_low_priority_values_first']))
                          message: moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs
                            mode; leave those flags out
                        - rule: self.all(arg, !arg.matches('^--(hf.token|(admin.)?api.key)(=|$)'))
                          message: arguments show in logs and process lists; give a token or key through env, from a Secret
                      items:
                        type: string
                        maxLength: 4096
                    cp:
                      description: Extra arguments in the `cp` layout.
                      type: array
                      maxItems: 256
                      x-kubernetes-validations:
                        - rule: self.all(arg, !(arg.split('=')[0] in ['--model', '--model-path', '--model_path', '--host', '--port', '--uds',
                            '--api-key', '--api_key', '--headless', '--logprobs-mode', '--logprobs_mode',
                            '--tensor-parallel-size', '--tensor_parallel_size', '-tp', '--tp-size', '--tp_size', '--tp',
                            '--pipeline-parallel-size', '--pipeline_parallel_size', '-pp', '--pp-size', '--pp_size',
                            '--data-parallel-size', '--data_parallel_size', '-dp', '--dp-size', '--dp_size', '--dp',
                            '--attn-dp-size', '--attn_dp_size', '--enable-dp-attention', '--enable_dp_attention',
                            '--data-parallel-size-local', '--data_parallel_size_local', '--data-parallel-address',
                            '--data_parallel_address', '--data-parallel-rpc-port', '--data_parallel_rpc_port',
                            '--data-parallel-start-rank', '--data_parallel_start_rank', '--enable-expert-parallel',
                            '--enable_expert_parallel', '-ep', '--ep-size', '--ep_size', '--ep', '--nnodes',
                            '--node-rank', '--node_rank', '--dist-init-addr', '--dist_init_addr', '--scheduling-policy',
                            '--scheduling_policy', '--schedule-low-priority-values-first',
                            '--schedule_low_priority_values_first']))
                          message: moeshift sets the engine's model, host, port, API key, parallel sizes, ranks, scheduling policy and logprobs
                            mode; leave those flags out
                        - rule: self.all(arg, !arg.matches('^--(hf.token|(admin.)?api.key)(=|$)'))
                          message: arguments show in logs and process lists; give a token or key through env, from a Secret
                      items:
                        type: string
                        maxLength: 4096
                engineStartTimeout:
                  description: How long vLLM or SGLang may take from its start to its first token. The default is 30m.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                env:
                  description: Environment variables for the agents and their engine.
                  type: array
                  maxItems: 256
                  items:
                    type: object
                    required:
                      - name
                    x-kubernetes-validations:
                      - rule: "!(has(self.value) && has(self.valueFrom))"
                        message: give value or valueFrom, not both
                    properties:
                      name:
                        description: The variable's name.
                        type: string
                        minLength: 1
                        maxLength: 253
                      value:
                        description: The variable's value.
                        type: string
                      valueFrom:
                        description: Where the value comes from, as in a container's `env`.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                image:
                  description: The agents' image. The default is the operator's own, or the official image of vLLM or SGLang.
                  type: string
                  minLength: 1
                  maxLength: 512
                builtin:
                  description: Settings of the built-in engine.
                  type: object
                  properties:
                    maxBatchTokens:
                      description: The most tokens in one step, prefill and decode together.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    maxSequences:
                      description: The most sequences that one rank runs at a time.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    collectiveTimeout:
                      description: How long a rank waits for another before it gives up.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    prefixCache:
                      description: Whether prompts with the same prefix reuse KV cache. It is on by default.
                      type: boolean
                    ring:
                      description: Whether ring attention passes KV or queries in a `cp` prefill. `auto`, the default, chooses for each batch.
                      type: string
                      enum:
                        - auto
                        - passKv
                        - passQ
                    carrier:
                      description: The transport between pods. `direct`, the default, tries TCP and falls back on NATS; `nats` skips TCP.
                      type: string
                      enum:
                        - direct
                        - nats
                    feedForward:
                      description: Whether `tp` runs feed-forward blocks weight-stationary or weight-gathered. `auto` chooses for each step.
                      type: string
                      enum:
                        - auto
                        - 1d
                        - 2d
                        - gather-x
                        - gather-xy
                        - gather-xyz
                    attention:
                      description: Whether attention in `tp` is sharded over KV heads or over the batch. `auto` is the default.
                      type: string
                      enum:
                        - auto
                        - heads
                        - batch
                    overlap:
                      description: Whether `tp` overlaps communication with matmuls. `auto`, the default, does so in large steps.
                      type: string
                      enum:
                        - auto
                        - always
                        - never
                    weights:
                      description: "`int8` quantises the large matrices as they load. `stored`, the default, keeps the checkpoint's data
                        type."
                      type: string
                      enum:
                        - stored
                        - int8
                    spareExperts:
                      description: How many copies of hot experts each device may hold in each layer under `ep`. The default is 0.
                      type: integer
                      minimum: 0
                      maximum: 64
                      format: int64
                nodesPerUnit:
                  description: How many nodes, and so agents, a unit has.
                  type: integer
                  default: 1
                  minimum: 1
                  maximum: 256
                  format: int64
                minNodesPerUnit:
                  description: If set, the policy may shrink a unit with few sequences left to this many nodes, and free the others.
                  type: integer
                  minimum: 1
                  maximum: 9007199254740991
                  format: int64
                units:
                  description: How many units serve. Each has a layout of its own.
                  type: object
                  default: {}
                  x-kubernetes-validations:
                    - rule: "!has(self.max) || self.min <= self.max"
                      message: min may not exceed max
                      fieldPath: .min
                  properties:
                    min:
                      description: How many units always run. `kubectl scale` sets this.
                      type: integer
                      default: 1
                      minimum: 0
                      maximum: 1000
                      format: int64
                    max:
                      description: The most units that may run.
                      type: integer
                      minimum: 1
                      maximum: 1000
                      format: int64
                layout:
                  description: "`auto` lets the policy choose. Otherwise units start in this layout, and switch when it changes."
                  type: string
                  default: auto
                  enum:
                    - auto
                    - ep
                    - tp
                    - cp
                tiers:
                  description: The priority classes, most urgent first. The last is the default.
                  type: array
                  minItems: 1
                  maxItems: 8
                  x-kubernetes-validations:
                    - rule: self.all(a, self.exists_one(b, a.name == b.name))
                      message: each tier needs a name of its own
                  items:
                    type: object
                    required:
                      - name
                    properties:
                      name:
                        description: The name that a request gives as `service_tier`.
                        type: string
                        maxLength: 63
                        pattern: ^[A-Za-z0-9][-\w]*$
                      timeToFirstToken:
                        description: The goal for the time to a request's first token (TTFT).
                        type: string
                        maxLength: 32
                        pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                      timePerToken:
                        description: The goal for the time per output token (TPOT).
                        type: string
                        maxLength: 32
                        pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                policy:
                  description: Settings of the policy, which switches and scales the units.
                  type: object
                  default: {}
                  properties:
                    cooldown:
                      description: The least time between a unit's switch and the policy's next one.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    minGain:
                      description: The fraction of step time that a switch must save.
                      type: number
                      minimum: 0
                      maximum: 1
                    scaleDownDelay:
                      description: How long demand must stay low before units are removed.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    dryRun:
                      description: If true, the policy only records its decisions as Events.
                      type: boolean
                      default: false
                switchStrategy:
                  description: The strategy of switches that name none. The default is the best that the engine and the pool allow, which
                    is also used where `reshard` is not possible.
                  type: string
                  enum:
                    - overlapped
                    - inPlace
                    - sleep
                    - surge
                    - restart
                    - reshard
                switchHistoryLimit:
                  description: How many finished LayoutSwitches are kept.
                  type: integer
                  default: 20
                  minimum: 1
                  maximum: 1000
                  format: int64
                gateway:
                  description: Settings of the gateway, which serves the HTTP API.
                  type: object
                  default: {}
                  properties:
                    replicas:
                      description: How many gateway pods run. Local mode always runs one.
                      type: integer
                      default: 1
                      minimum: 1
                      maximum: 100
                      format: int64
                    maxQueued:
                      description: How many sequences of one tier may wait at a gateway before requests get 429. The default is 16,384.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    apiKeysSecret:
                      description: The API keys, one per line. If unset, no key is needed.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: The name of a Secret in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key in the Secret.
                          type: string
                          minLength: 1
                          maxLength: 253
                    controlKeySecret:
                      description: The API key for the gateway's control routes.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: The name of a Secret in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key in the Secret.
                          type: string
                          minLength: 1
                          maxLength: 253
                    podTemplate:
                      description: A template to merge into the pod, whose main container is `gateway`. Lists merge by name.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                podTemplate:
                  description: A template to merge into the pod, whose main container is `agent`. Lists merge by name.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
            status:
              description: The state that the operator last observed.
              type: object
              required:
                - replicas
                - desiredReplicas
                - readyReplicas
                - selector
                - layouts
                - units
              properties:
                observedGeneration:
                  description: The generation of the spec that this status describes.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                conditions:
                  description: The operator's latest observations, as standard Kubernetes conditions.
                  type: array
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                    properties:
                      type:
                        description: What the condition is about.
                        type: string
                      status:
                        description: Whether the condition is true.
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                      reason:
                        description: The cause, as one CamelCase word for programs.
                        type: string
                      message:
                        description: The cause, as a sentence for people.
                        type: string
                      observedGeneration:
                        description: The generation of the spec that the condition describes.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      lastTransitionTime:
                        description: When `status` last changed.
                        type: string
                        format: date-time
                endpoint:
                  description: The gateway's URL.
                  type: string
                replicas:
                  description: How many units exist.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                desiredReplicas:
                  description: How many units should exist, between `units.min` and `units.max`.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                readyReplicas:
                  description: How many units take requests.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                selector:
                  description: A label selector for autoscalers, which matches one agent pod of each unit.
                  type: string
                layouts:
                  description: A summary of the serving units' layouts, such as `ep` or `2 ep, 1 tp`.
                  type: string
                retiredEpoch:
                  description: The highest epoch of any removed unit. A new unit starts above it.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                controls:
                  description: The pause state and weights, as set through the control routes.
                  type: object
                  required:
                    - revision
                    - model
                    - lastSerial
                    - outcomes
                  properties:
                    revision:
                      description: A counter that grows with every change of `paused`, `weights` or `update`.
                      type: integer
                      minimum: 0
                      maximum: 9007199254740991
                      format: int64
                    paused:
                      description: This is set while new requests are held. Running ones finish with `wait`, and are suspended with `keep`.
                      type: string
                      enum:
                        - wait
                        - keep
                    weights:
                      description: The weights being served, if they are not those of `spec.model`.
                      type: object
                      required:
                        - serial
                        - version
                      properties:
                        serial:
                          description: The serial number of the weight update. Unlike a version, it is never used twice.
                          type: integer
                          minimum: 0
                          maximum: 9007199254740991
                          format: int64
                        version:
                          description: The `weight_version` of the tokens that these weights generate.
                          type: string
                          minLength: 1
                          maxLength: 128
                        path:
                          description: The folder that holds the weights, in Hugging Face format.
                          type: string
                          minLength: 1
                          maxLength: 4096
                        offer:
                          description: The name under which a trainer offers them from its memory.
                          type: string
                          minLength: 1
                          maxLength: 128
                    model:
                      description: A hash of `spec.model`. When it changes, `weights` is cleared.
                      type: string
                    lastSerial:
                      description: The highest serial number assigned to a weight update so far.
                      type: integer
                      minimum: 0
                      maximum: 9007199254740991
                      format: int64
                    update:
                      description: The weight update that is under way. Switches wait for it.
                      type: object
                      required:
                        - id
                        - weights
                        - startedAt
                      properties:
                        id:
                          description: The request's id.
                          type: string
                        weights:
                          description: The new weights.
                          type: object
                          required:
                            - serial
                            - version
                          properties:
                            serial:
                              description: The serial number of the weight update. Unlike a version, it is never used twice.
                              type: integer
                              minimum: 0
                              maximum: 9007199254740991
                              format: int64
                            version:
                              description: The `weight_version` of the tokens that these weights generate.
                              type: string
                              minLength: 1
                              maxLength: 128
                            path:
                              description: The folder that holds the weights, in Hugging Face format.
                              type: string
                              minLength: 1
                              maxLength: 4096
                            offer:
                              description: The name under which a trainer offers them from its memory.
                              type: string
                              minLength: 1
                              maxLength: 128
                        startedAt:
                          description: When the update began.
                          type: string
                          format: date-time
                    outcomes:
                      description: The outcomes of the last few control requests.
                      type: array
                      items:
                        type: object
                        required:
                          - id
                        properties:
                          id:
                            description: The request's id.
                            type: string
                          version:
                            description: The version of the new weights, after an update.
                            type: string
                          error:
                            description: Why the request failed.
                            type: string
                          permanent:
                            description: Whether the same request would fail again.
                            type: boolean
                units:
                  description: Each unit's state.
                  type: array
                  items:
                    type: object
                    required:
                      - index
                      - phase
                      - layout
                      - size
                      - nodes
                      - epoch
                      - followed
                    properties:
                      index:
                        description: The unit's index, by which a LayoutSwitch names it.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      phase:
                        description: A `Pending` unit waits for nodes, a `Degraded` one serves on some of them, and a `Failed` one needs repair.
                        type: string
                        enum:
                          - Pending
                          - Starting
                          - Loading
                          - Serving
                          - Switching
                          - Degraded
                          - Draining
                          - Failed
                      message:
                        description: What the unit waits for, or why it failed.
                        type: string
                      layout:
                        description: The layout that the unit serves or is loading.
                        type: string
                        enum:
                          - ep
                          - tp
                          - cp
                      size:
                        description: How many nodes the unit serves on when none is missing.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      nodes:
                        description: The nodes that the unit holds, by node index.
                        type: array
                        items:
                          type: string
                      spareNodes:
                        description: The nodes that a `surge` starts the new layout on, in order.
                        type: array
                        items:
                          type: string
                      epoch:
                        description: The highest epoch assigned so far. No epoch is used twice.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      target:
                        description: The epoch, layout and members that the agents are told to serve.
                        type: object
                        required:
                          - epoch
                          - layout
                          - members
                        properties:
                          epoch:
                            description: The epoch, which grows with every attempted change of the unit.
                            type: integer
                            minimum: 0
                            maximum: 9007199254740991
                            format: int64
                          layout:
                            description: "The parallelism: expert (`ep`), tensor (`tp`) or context (`cp`)."
                            type: string
                            enum:
                              - ep
                              - tp
                              - cp
                          members:
                            description: The agents, in rank order.
                            type: array
                            items:
                              type: object
                              required:
                                - node
                                - instance
                              properties:
                                node:
                                  description: The agent's node index in its unit.
                                  type: integer
                                  minimum: 0
                                  maximum: 9007199254740991
                                  format: int64
                                instance:
                                  description: The id of the agent's process, which is new at every start.
                                  type: string
                      followed:
                        description: The spec that was last applied to the unit. A manual switch lasts until the spec differs from this.
                        type: object
                        required:
                          - layout
                          - nodesPerUnit
                        properties:
                          layout:
                            description: The value of `spec.layout`.
                            type: string
                          nodesPerUnit:
                            description: The value of `spec.nodesPerUnit`.
                            type: integer
                            minimum: 0
                            maximum: 9007199254740991
                            format: int64
                      failures:
                        description: How many recoveries came in a row. Each doubles the next back-off.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      lastFailure:
                        description: The cause of the last recovery, with the end of a dead engine's log.
                        type: string
                      recoveredAt:
                        description: When the last load or recovery began.
                        type: string
                        format: date-time
                      drainingSince:
                        description: When the unit began to drain its requests to other agents.
                        type: string
                        format: date-time
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')
              message: the name must begin with a letter and have at most 40 lower-case letters, digits and '-'
