# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: trainingjobs.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-1906649f6acbd36d
spec:
  group: moeshift.dev
  scope: Namespaced
  names:
    kind: TrainingJob
    listKind: TrainingJobList
    plural: trainingjobs
    singular: trainingjob
    shortNames:
      - tj
    categories:
      - moeshift
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Service
          type: string
          jsonPath: .spec.service
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Step
          type: integer
          jsonPath: .status.step
        - name: Steps
          type: integer
          jsonPath: .spec.steps
        - name: Reward
          type: number
          jsonPath: .status.reward
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: A TrainingJob trains a service's model with GRPO, and keeps the service on the newest weights.
          type: object
          required:
            - spec
          properties:
            apiVersion:
              description: moeshift.dev/v1alpha1
              type: string
            kind:
              description: TrainingJob
              type: string
            metadata:
              type: object
            spec:
              description: The desired state.
              type: object
              required:
                - service
                - prompts
                - reward
                - steps
                - checkpoints
              x-kubernetes-validations:
                - rule: self.service == oldSelf.service
                  message: service cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.prompts == oldSelf.prompts
                  message: prompts cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.reward == oldSelf.reward
                  message: reward cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.steps == oldSelf.steps
                  message: steps cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.promptsPerStep == oldSelf.promptsPerStep
                  message: promptsPerStep cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.samplesPerPrompt == oldSelf.samplesPerPrompt
                  message: samplesPerPrompt cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.sampling == oldSelf.sampling
                  message: sampling cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.optimizer == oldSelf.optimizer
                  message: optimizer cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.microBatchTokens == oldSelf.microBatchTokens
                  message: microBatchTokens cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
                - rule: self.checkpoints == oldSelf.checkpoints
                  message: checkpoints cannot be changed; delete the job and apply it again, and it goes on from its checkpoint
              properties:
                service:
                  description: The MoEService that generates the samples, and whose model is trained.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                prompts:
                  description: Where the prompts are.
                  type: object
                  required:
                    - path
                  x-kubernetes-validations:
                    - rule: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')"
                      message: a path within a claim may not have .. in it
                      fieldPath: .path
                  properties:
                    path:
                      description: The path of the file. In local mode it is relative to the manifest.
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: The PersistentVolumeClaim that `path` is within.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    field:
                      description: The field that holds the prompt.
                      type: string
                      default: prompt
                      minLength: 1
                      maxLength: 253
                reward:
                  description: How a sample is scored.
                  type: object
                  x-kubernetes-validations:
                    - rule: "[has(self.exactMatch), has(self.pattern), has(self.http)].exists_one(given, given)"
                      message: give exactly one of exactMatch, pattern and http
                  properties:
                    exactMatch:
                      description: The reward is 1 if the sample equals the answer, ignoring white space around it, and 0 otherwise.
                      type: object
                      properties:
                        field:
                          description: The field that holds the answer.
                          type: string
                          default: answer
                          minLength: 1
                          maxLength: 253
                    pattern:
                      description: The reward is 1 if the sample matches a regular expression, and 0 otherwise.
                      type: object
                      required:
                        - regex
                      properties:
                        regex:
                          description: A JavaScript regular expression, without slashes.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        field:
                          description: A field that the last match, or its first group, must equal.
                          type: string
                          minLength: 1
                          maxLength: 253
                    http:
                      description: An endpoint that gets each prompt's samples, and answers with their rewards.
                      type: object
                      required:
                        - url
                      properties:
                        url:
                          description: The URL that the samples are posted to.
                          type: string
                          maxLength: 2048
                          pattern: ^https?:\/\/[^\s/?#@]+([/?#]\S*)?$
                        timeout:
                          description: The timeout of one request.
                          type: string
                          default: 60s
                          maxLength: 32
                          pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                        tokenSecret:
                          description: The Secret key that holds a bearer token for the endpoint.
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
                steps:
                  description: How many steps of rollout, scoring, update and weight sync to run.
                  type: integer
                  minimum: 1
                  maximum: 1000000
                  format: int64
                promptsPerStep:
                  description: How many prompts a step uses. Prompts are shuffled, and repeat when they run out.
                  type: integer
                  default: 16
                  minimum: 1
                  maximum: 4096
                  format: int64
                samplesPerPrompt:
                  description: The size of the group that GRPO compares.
                  type: integer
                  default: 8
                  minimum: 2
                  maximum: 1024
                  format: int64
                sampling:
                  description: The sampling parameters.
                  type: object
                  default: {}
                  properties:
                    maxTokens:
                      description: The most output tokens that a sample may have.
                      type: integer
                      default: 1024
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    temperature:
                      description: The temperature. No token is cut, so updates are on-policy.
                      type: number
                      default: 1
                      minimum: 0
                      exclusiveMinimum: true
                      maximum: 2
                    seed:
                      description: The random seed of the samples and of the order of the prompts.
                      type: integer
                      default: 0
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      format: int64
                    stop:
                      description: Strings that end a sample.
                      type: array
                      maxItems: 16
                      items:
                        type: string
                        minLength: 1
                        maxLength: 256
                optimizer:
                  description: Settings of the optimizer, AdamA.
                  type: object
                  default: {}
                  properties:
                    learningRate:
                      description: The learning rate, which is the same in every step.
                      type: number
                      default: 0.00001
                      minimum: 0
                      exclusiveMinimum: true
                      maximum: 1
                    beta1:
                      description: The decay of the first moment.
                      type: number
                      default: 0.9
                      minimum: 0
                      maximum: 1
                      exclusiveMaximum: true
                    beta2:
                      description: The decay of the second moment.
                      type: number
                      default: 0.999
                      minimum: 0
                      maximum: 1
                      exclusiveMaximum: true
                    epsilon:
                      description: The term added to the root of the second moment.
                      type: number
                      default: 1e-8
                      minimum: 1e-20
                    weightDecay:
                      description: The decoupled weight decay, as in AdamW.
                      type: number
                      default: 0
                      minimum: 0
                      maximum: 1
                    sharded:
                      description: If true, replicas shard the state, for less memory and more traffic.
                      type: boolean
                      default: false
                microBatchTokens:
                  description: The rough size of a micro-batch.
                  type: integer
                  default: 2048
                  minimum: 1
                  maximum: 1000000
                  format: int64
                pool:
                  description: The `cpu` GPUPool that the trainer runs in. The default is the service's.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                nodes:
                  description: How many of the pool's nodes the job takes.
                  type: object
                  default: {}
                  x-kubernetes-validations:
                    - rule: "!has(self.max) || self.max >= self.min"
                      message: must be at least min
                      fieldPath: .max
                  properties:
                    min:
                      description: The job waits until this many nodes are free.
                      type: integer
                      default: 1
                      minimum: 1
                      maximum: 256
                      format: int64
                    max:
                      description: The job grows to this many nodes as they become free. The default is `min`.
                      type: integer
                      minimum: 1
                      maximum: 256
                      format: int64
                checkpoints:
                  description: Where checkpoints are saved. The job resumes from the newest one there.
                  type: object
                  required:
                    - path
                  x-kubernetes-validations:
                    - rule: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')"
                      message: a path within a claim may not have .. in it
                      fieldPath: .path
                  properties:
                    path:
                      description: A folder that only this job uses. In local mode it is relative to the manifest.
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: The PersistentVolumeClaim that `path` is within.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    every:
                      description: The steps between checkpoints. The last step always has one.
                      type: integer
                      default: 1
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    keep:
                      description: How many checkpoints are kept. Older ones are deleted.
                      type: integer
                      default: 2
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                tier:
                  description: The service's tier to use. The default is its last.
                  type: string
                  minLength: 1
                  maxLength: 63
                backoffLimit:
                  description: How many times the job restarts without reaching a new checkpoint before it fails.
                  type: integer
                  default: 6
                  minimum: 0
                  maximum: 100
                  format: int64
                podTemplate:
                  description: A template to merge into the pod, whose main container is `trainer`. Lists merge by name.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
            status:
              description: The state that the operator last observed.
              type: object
              required:
                - phase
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
                phase:
                  description: The current phase.
                  type: string
                  enum:
                    - Pending
                    - Running
                    - Succeeded
                    - Failed
                message:
                  description: What it is waiting for, or why it failed.
                  type: string
                retryAt:
                  description: When the job may start again after a failure.
                  type: string
                  format: date-time
                startedAt:
                  description: When the job's first pod was created.
                  type: string
                  format: date-time
                finishedAt:
                  description: When it succeeded or failed.
                  type: string
                  format: date-time
                activity:
                  description: "What the trainer is doing: `rollout`, `update`, `checkpoint` or `sync`."
                  type: string
                step:
                  description: How many steps are done.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                reward:
                  description: The mean reward of the latest step.
                  type: number
                history:
                  description: The latest 200 steps.
                  type: array
                  maxItems: 200
                  items:
                    type: object
                    required:
                      - step
                      - reward
                      - meanTokens
                      - rolloutSeconds
                      - updateSeconds
                    properties:
                      step:
                        description: The step's number, counted from 1.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                      reward:
                        description: The mean reward of the step's samples, which were drawn before its update.
                        type: number
                      meanTokens:
                        description: The mean length of a sample, in tokens.
                        type: number
                      logprobGap:
                        description: The largest gap between the sampler's and the trainer's logprobs.
                        type: number
                      rolloutSeconds:
                        description: The time spent on sampling and scoring.
                        type: number
                      updateSeconds:
                        description: The time spent on the forward and backward passes and the optimizer.
                        type: number
                checkpoint:
                  description: The folder of the newest checkpoint, within `checkpoints.path`.
                  type: string
                plan:
                  description: The pipeline stages that the planner chose.
                  type: string
                pool:
                  description: The GPUPool that `nodes` belong to.
                  type: string
                nodes:
                  description: The nodes that it holds.
                  type: array
                  items:
                    type: string
                pods:
                  description: How many of `nodes` have a pod. The others join after the current step.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                attempt:
                  description: The current attempt. A failure or a resize starts the next, with new pods.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                restarts:
                  description: How many attempts have failed.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                failures:
                  description: How many attempts have failed since the last new checkpoint.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')
              message: the name must begin with a letter and have at most 40 lower-case letters, digits and '-'
