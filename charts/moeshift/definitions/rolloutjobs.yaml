# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: rolloutjobs.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-c253993759836700
spec:
  group: moeshift.dev
  scope: Namespaced
  names:
    kind: RolloutJob
    listKind: RolloutJobList
    plural: rolloutjobs
    singular: rolloutjob
    shortNames:
      - rj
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
        - name: Done
          type: integer
          jsonPath: .status.samplesDone
        - name: Total
          type: integer
          jsonPath: .status.samplesTotal
        - name: Seconds left
          type: integer
          jsonPath: .status.secondsLeft
        - name: Tokens
          type: integer
          jsonPath: .status.tokens
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: A RolloutJob samples a file of prompts, and writes token ids and logprobs for a trainer.
          type: object
          required:
            - spec
          properties:
            apiVersion:
              description: moeshift.dev/v1alpha1
              type: string
            kind:
              description: RolloutJob
              type: string
            metadata:
              type: object
            spec:
              description: The desired state.
              type: object
              required:
                - service
                - output
              x-kubernetes-validations:
                - rule: has(self.prompts) || has(self.carryOver)
                  message: give prompts, carryOver or both
                - rule: has(self.service) == has(oldSelf.service) && (!has(self.service) || self.service == oldSelf.service)
                  message: service cannot be changed; create another RolloutJob
                - rule: has(self.prompts) == has(oldSelf.prompts) && (!has(self.prompts) || self.prompts == oldSelf.prompts)
                  message: prompts cannot be changed; create another RolloutJob
                - rule: has(self.carryOver) == has(oldSelf.carryOver) && (!has(self.carryOver) || self.carryOver == oldSelf.carryOver)
                  message: carryOver cannot be changed; create another RolloutJob
                - rule: has(self.samplesPerPrompt) == has(oldSelf.samplesPerPrompt) && (!has(self.samplesPerPrompt) ||
                    self.samplesPerPrompt == oldSelf.samplesPerPrompt)
                  message: samplesPerPrompt cannot be changed; create another RolloutJob
                - rule: has(self.sampling) == has(oldSelf.sampling) && (!has(self.sampling) || self.sampling == oldSelf.sampling)
                  message: sampling cannot be changed; create another RolloutJob
                - rule: has(self.stopAfterFraction) == has(oldSelf.stopAfterFraction) && (!has(self.stopAfterFraction) ||
                    self.stopAfterFraction == oldSelf.stopAfterFraction)
                  message: stopAfterFraction cannot be changed; create another RolloutJob
                - rule: has(self.output) == has(oldSelf.output) && (!has(self.output) || self.output == oldSelf.output)
                  message: output cannot be changed; create another RolloutJob
              properties:
                service:
                  description: The MoEService that generates the samples. It must be in the same namespace.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                prompts:
                  description: Where the prompts are.
                  type: object
                  x-kubernetes-validations:
                    - rule: "has(self.configMap) ? !has(self.path) && !has(self.claimName) : has(self.path)"
                      message: give either path, with or without claimName, or configMap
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
                    configMap:
                      description: A ConfigMap that holds the file, as an alternative to `path`.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: The name of a ConfigMap in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key in the ConfigMap, which counts as the file's name.
                          type: string
                          maxLength: 253
                          pattern: ^\.?[-\w][-.\w]*$
                    format:
                      description: The format. By default .csv and .tsv files are `csv`.
                      type: string
                      enum:
                        - jsonl
                        - csv
                    field:
                      description: The field or column that holds the prompt.
                      type: string
                      default: prompt
                      minLength: 1
                      maxLength: 253
                    fieldIsJson:
                      description: If true, the field holds messages or token ids as JSON text.
                      type: boolean
                    maxTokensField:
                      description: A field that gives a row its own `maxTokens`.
                      type: string
                      minLength: 1
                      maxLength: 253
                carryOver:
                  description: The `.unfinished.jsonl` file of an earlier job. Its samples continue from where they stopped.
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
                samplesPerPrompt:
                  description: How many samples are drawn for each prompt.
                  type: integer
                  default: 1
                  minimum: 1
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
                      description: The sampling temperature. 0 means greedy decoding.
                      type: number
                      default: 1
                      minimum: 0
                      maximum: 2
                    topP:
                      description: The cumulative probability of the tokens to sample from.
                      type: number
                      minimum: 0
                      exclusiveMinimum: true
                      maximum: 1
                    topK:
                      description: Sampling keeps this many of the likeliest tokens. 0 keeps all.
                      type: integer
                      minimum: 0
                      maximum: 9007199254740991
                      format: int64
                    minP:
                      description: The least probability of a token, relative to the likeliest.
                      type: number
                      minimum: 0
                      maximum: 1
                    seed:
                      description: The random seed. Samples are the same in every layout, near-ties aside.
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
                    ignoreEos:
                      description: If true, generation continues past the end-of-sequence token.
                      type: boolean
                output:
                  description: The file that gets one JSON line per sample. The job resumes it after a restart.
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
                stopAfterFraction:
                  description: The job succeeds when this fraction of samples is done, and saves the rest as `.unfinished.jsonl`.
                  type: number
                  minimum: 0
                  exclusiveMinimum: true
                  maximum: 1
                suspend:
                  description: If true, the runner stops until this is unset. Finished samples are kept.
                  type: boolean
                deadline:
                  description: The job fails this long after its creation or its last resume.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                tier:
                  description: The service's tier to use. The default is its last.
                  type: string
                  minLength: 1
                  maxLength: 63
                concurrency:
                  description: The most samples that are in flight at a time.
                  type: integer
                  minimum: 1
                  maximum: 1000000
                  format: int64
                backoffLimit:
                  description: How many times the runner restarts before the job fails.
                  type: integer
                  default: 6
                  minimum: 0
                  maximum: 100
                  format: int64
                podTemplate:
                  description: A template to merge into the pod, whose main container is `rollout`. Lists merge by name.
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
                    - Suspended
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
                prompts:
                  description: How many prompts the input has.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                samplesTotal:
                  description: How many samples the job has to generate.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                samplesDone:
                  description: How many samples are in the output file.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                tokens:
                  description: How many output tokens have been generated so far.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                seconds:
                  description: How long the runner has been generating.
                  type: number
                secondsLeft:
                  description: The time left, estimated from the recent token rate.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                resumedAt:
                  description: When the last suspension ended.
                  type: string
                  format: date-time
                restarts:
                  description: How many runner pods were replaced.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')
              message: the name must begin with a letter and have at most 40 lower-case letters, digits and '-'
