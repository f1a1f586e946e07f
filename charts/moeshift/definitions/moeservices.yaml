# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: moeservices.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-468a4fdc71da11df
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
          description: A model served behind an OpenAI-compatible gateway, by units that change layout while they serve.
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
              description: What is asked for.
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
                      description: "A Hugging Face folder: in the image, within `claimName`, or in local mode relative to the manifest."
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
                          description: A branch, tag or commit.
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
                              description: A Secret in the same namespace.
                              type: string
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            key:
                              description: The key within it.
                              type: string
                              minLength: 1
                              maxLength: 253
                engine:
                  description: What runs the model.
                  type: string
                  default: builtin
                  enum:
                    - builtin
                    - vllm
                    - sglang
                engineArgs:
                  description: Added to the command line of vllm or sglang.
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
                  description: Added after `engineArgs`, in one layout only.
                  type: object
                  properties:
                    ep:
                      description: Added in `ep`.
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
                      description: Added in `tp`.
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
                      description: Added in `cp`.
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
                  description: How long vllm or sglang may take from its start to its first token. The default is 30m.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                env:
                  description: Added to the environment of agents and their engine.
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
                        description: Its value.
                        type: string
                      valueFrom:
                        description: Where its value comes from, as in a container.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                image:
                  description: The agents' image. The default is the operator's own, or the stock image of vllm or sglang.
                  type: string
                  minLength: 1
                  maxLength: 512
                builtin:
                  description: Settings of the built-in engine.
                  type: object
                  properties:
                    maxBatchTokens:
                      description: Tokens, prefill and decode together, in one step.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    maxSequences:
                      description: Sequences that one rank runs at a time.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    prefixCache:
                      description: Keeps KV for later prompts that start with the same tokens. On by default.
                      type: boolean
                    ring:
                      description: What a prefill in `cp` passes round the ring. `auto`, the default, chooses for each batch.
                      type: string
                      enum:
                        - auto
                        - passKv
                        - passQ
                    carrier:
                      description: "`direct`, the default, tries a TCP stream between pods and falls back on NATS; `nats` never tries."
                      type: string
                      enum:
                        - direct
                        - nats
                    collectiveTimeout:
                      description: How long a rank waits for another before it gives up.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    feedForward:
                      description: "How `tp` runs feed-forward blocks: weights stationary, or gathered. `auto` chooses for each step."
                      type: string
                      enum:
                        - auto
                        - 1d
                        - 2d
                        - gather-x
                        - gather-xy
                        - gather-xyz
                    attention:
                      description: Whether the devices of a `tp` node divide the KV heads or the sequences. `auto` is the default.
                      type: string
                      enum:
                        - auto
                        - heads
                        - batch
                    overlap:
                      description: Whether transfers in `tp` run beside products. `auto`, the default, does so in large steps.
                      type: string
                      enum:
                        - auto
                        - always
                        - never
                    weights:
                      description: "`int8` rounds the large matrices as they load; `stored`, the default, keeps the checkpoint's width."
                      type: string
                      enum:
                        - stored
                        - int8
                    spareExperts:
                      description: Room for copies of hot experts under `ep`, on each device in each layer. 0, the default, makes none.
                      type: integer
                      minimum: 0
                      maximum: 64
                      format: int64
                nodesPerUnit:
                  description: Nodes in a unit, with one agent on each.
                  type: integer
                  default: 1
                  minimum: 1
                  maximum: 256
                  format: int64
                minNodesPerUnit:
                  description: With this, the policy gathers a unit's last sequences onto as few nodes as this, and frees the rest.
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
                      description: Units that always run. `kubectl scale` sets this.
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
                  description: "`auto` lets the policy choose. Units start in any other layout, and move when this field changes."
                  type: string
                  default: auto
                  enum:
                    - auto
                    - ep
                    - tp
                    - cp
                tiers:
                  description: Classes of request, most urgent first. The last is the default.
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
                        description: What a request gives as `service_tier`.
                        type: string
                        maxLength: 63
                        pattern: ^[A-Za-z0-9][-\w]*$
                      timeToFirstToken:
                        description: The goal for a request's first token.
                        type: string
                        maxLength: 32
                        pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                      timePerToken:
                        description: The goal for each later token.
                        type: string
                        maxLength: 32
                        pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                policy:
                  description: "How `layout: auto` behaves."
                  type: object
                  default: {}
                  properties:
                    cooldown:
                      description: The least time between a unit's switch and the policy's next one.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    minGain:
                      description: The fraction of a step that another layout must save.
                      type: number
                      minimum: 0
                      maximum: 1
                    scaleDownDelay:
                      description: How long demand must stay low before units are given back.
                      type: string
                      maxLength: 32
                      pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                    dryRun:
                      description: Recommend switches in Events, and make none.
                      type: boolean
                      default: false
                switchStrategy:
                  description: How switches go that name no strategy. Without it, the best that the engine and the pool allow. `reshard`
                    falls back on that best where it is not possible.
                  type: string
                  enum:
                    - overlapped
                    - inPlace
                    - sleep
                    - surge
                    - restart
                    - reshard
                switchHistoryLimit:
                  description: Finished LayoutSwitches to keep.
                  type: integer
                  default: 20
                  minimum: 1
                  maximum: 1000
                  format: int64
                gateway:
                  description: The service's HTTP front.
                  type: object
                  default: {}
                  properties:
                    replicas:
                      description: Gateway pods. Local mode always runs one.
                      type: integer
                      default: 1
                      minimum: 1
                      maximum: 100
                      format: int64
                    maxQueued:
                      description: Sequences of one tier that may wait at a gateway before requests get 429. The default is 16,384.
                      type: integer
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    apiKeysSecret:
                      description: API keys, one to a line. Without it, requests need no key.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: A Secret in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key within it.
                          type: string
                          minLength: 1
                          maxLength: 253
                    controlKeySecret:
                      description: The key for control routes.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: A Secret in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key within it.
                          type: string
                          minLength: 1
                          maxLength: 253
                    podTemplate:
                      description: Merged into the gateway's pods. Its container is `gateway`.
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                podTemplate:
                  description: Merged into the agents' pods; lists merge by name. The main container is `agent`.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
            status:
              description: What the operator last saw.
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
                  description: The latest observations.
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
                        description: Whether it holds.
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                      reason:
                        description: Why, as one word for programs.
                        type: string
                      message:
                        description: Why, as a sentence for people.
                        type: string
                      observedGeneration:
                        description: The generation that it was judged against.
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
                  description: Units that exist.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                desiredReplicas:
                  description: Units that should exist, between `units.min` and `units.max`.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                readyReplicas:
                  description: Units that take requests.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                selector:
                  description: Selects one agent pod of each unit, for autoscalers.
                  type: string
                layouts:
                  description: The serving units' layouts in short, such as `ep` or `2 ep, 1 tp`.
                  type: string
                retiredEpoch:
                  description: The highest epoch of any removed unit. A new unit starts above it.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                controls:
                  description: What trainers have set through the gateway's control routes.
                  type: object
                  required:
                    - revision
                    - model
                    - lastSerial
                    - outcomes
                  properties:
                    revision:
                      description: Grows with every change of `paused`, `weights` or `update`.
                      type: integer
                      minimum: 0
                      maximum: 9007199254740991
                      format: int64
                    paused:
                      description: Set while new requests are held. In `wait`, running ones finish.
                      type: string
                      enum:
                        - wait
                        - keep
                    weights:
                      description: The weights that serve, if not those of `spec.model`.
                      type: object
                      required:
                        - serial
                        - version
                      properties:
                        serial:
                          description: Counts the service's updates. Unlike a version, it is never used twice.
                          type: integer
                          minimum: 0
                          maximum: 9007199254740991
                          format: int64
                        version:
                          description: The `weight_version` of the tokens that these weights make.
                          type: string
                          minLength: 1
                          maxLength: 128
                        path:
                          description: A Hugging Face folder that holds them.
                          type: string
                          minLength: 1
                          maxLength: 4096
                        offer:
                          description: The name under which a trainer offers them from its memory.
                          type: string
                          minLength: 1
                          maxLength: 128
                    model:
                      description: A digest of `spec.model`. When that changes, `weights` are dropped.
                      type: string
                    lastSerial:
                      description: The highest serial handed out.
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
                          description: The weights that it brings.
                          type: object
                          required:
                            - serial
                            - version
                          properties:
                            serial:
                              description: Counts the service's updates. Unlike a version, it is never used twice.
                              type: integer
                              minimum: 0
                              maximum: 9007199254740991
                              format: int64
                            version:
                              description: The `weight_version` of the tokens that these weights make.
                              type: string
                              minLength: 1
                              maxLength: 128
                            path:
                              description: A Hugging Face folder that holds them.
                              type: string
                              minLength: 1
                              maxLength: 4096
                            offer:
                              description: The name under which a trainer offers them from its memory.
                              type: string
                              minLength: 1
                              maxLength: 128
                        startedAt:
                          description: When it began.
                          type: string
                          format: date-time
                    outcomes:
                      description: How the last few requests ended.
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
                            description: The version that an update brought.
                            type: string
                          error:
                            description: Why it failed.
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
                        description: The unit's number, which a LayoutSwitch names.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      phase:
                        description: "`Pending` waits for nodes. `Degraded` serves on some of its nodes. `Failed` needs a person."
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
                        description: The layout that it serves or is loading.
                        type: string
                        enum:
                          - ep
                          - tp
                          - cp
                      size:
                        description: Nodes that it serves on when it is whole.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      nodes:
                        description: The nodes that it holds, by slot.
                        type: array
                        items:
                          type: string
                      spareNodes:
                        description: The nodes that a `surge` starts the new layout on, by slot.
                        type: array
                        items:
                          type: string
                      epoch:
                        description: The highest epoch handed out. None is used twice.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      target:
                        description: The arrangement that its agents are told to serve.
                        type: object
                        required:
                          - epoch
                          - layout
                          - members
                        properties:
                          epoch:
                            description: Grows with every attempted change of the unit.
                            type: integer
                            minimum: 0
                            maximum: 9007199254740991
                            format: int64
                          layout:
                            description: How the model is spread over the ranks.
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
                                  description: The agent's slot in its unit.
                                  type: integer
                                  minimum: 0
                                  maximum: 9007199254740991
                                  format: int64
                                instance:
                                  description: The agent's process, which is new at every start.
                                  type: string
                      followed:
                        description: The spec that the unit last moved to. A hand-made switch holds until the spec differs from this.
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
                        description: Recoveries in a row. Each doubles the wait before the next.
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
                        description: When its requests began to move elsewhere.
                        type: string
                        format: date-time
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')
              message: the name must begin with a letter and have at most 40 lower-case letters, digits and '-'
