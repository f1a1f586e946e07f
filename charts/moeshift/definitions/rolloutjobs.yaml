# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: rolloutjobs.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-271cfe7ab3873e4c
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
          description: Samples a file of prompts from a service, and writes token ids and logprobs for a trainer.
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
              description: What is asked for.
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
                  description: The MoEService that generates, in the same namespace.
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
                      description: The file. In local mode, relative to the manifest.
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: The PersistentVolumeClaim that `path` is within.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    configMap:
                      description: Holds the file, in place of `path`.
                      type: object
                      required:
                        - name
                        - key
                      properties:
                        name:
                          description: A ConfigMap in the same namespace.
                          type: string
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        key:
                          description: The key within it, which counts as the file's name.
                          type: string
                          maxLength: 253
                          pattern: ^\.?[-\w][-.\w]*$
                    format:
                      description: The default is `csv` for a .csv or .tsv file, else `jsonl`.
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
                      description: "The prompt is JSON within a string: messages or token ids in CSV."
                      type: boolean
                    maxTokensField:
                      description: A field that gives a row its own `maxTokens`.
                      type: string
                      minLength: 1
                      maxLength: 253
                carryOver:
                  description: The `.unfinished.jsonl` file of an earlier job. Its samples go on from where they stopped.
                  type: object
                  required:
                    - path
                  x-kubernetes-validations:
                    - rule: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')"
                      message: a path within a claim may not have .. in it
                      fieldPath: .path
                  properties:
                    path:
                      description: The file. In local mode, relative to the manifest.
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: The PersistentVolumeClaim that `path` is within.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                samplesPerPrompt:
                  description: Samples to draw for each prompt.
                  type: integer
                  default: 1
                  minimum: 1
                  maximum: 1024
                  format: int64
                sampling:
                  description: How tokens are drawn.
                  type: object
                  default: {}
                  properties:
                    maxTokens:
                      description: The most tokens in a sample.
                      type: integer
                      default: 1024
                      minimum: 1
                      maximum: 9007199254740991
                      format: int64
                    temperature:
                      description: 0 is greedy.
                      type: number
                      default: 1
                      minimum: 0
                      maximum: 2
                    topP:
                      description: Keep the likeliest tokens that add up to this probability.
                      type: number
                      minimum: 0
                      exclusiveMinimum: true
                      maximum: 1
                    topK:
                      description: Keep this many of the likeliest tokens. 0 keeps all.
                      type: integer
                      minimum: 0
                      maximum: 9007199254740991
                      format: int64
                    minP:
                      description: Drop tokens less likely than this fraction of the likeliest.
                      type: number
                      minimum: 0
                      maximum: 1
                    seed:
                      description: Fixes the samples in any layout, near-ties aside.
                      type: integer
                      default: 0
                      minimum: -9007199254740991
                      maximum: 9007199254740991
                      format: int64
                    stop:
                      description: Texts that end a sample.
                      type: array
                      maxItems: 16
                      items:
                        type: string
                        minLength: 1
                        maxLength: 256
                    ignoreEos:
                      description: Go on past the end-of-sequence token.
                      type: boolean
                output:
                  description: Gets one JSON line for each sample. A file that this job left unfinished is finished.
                  type: object
                  required:
                    - path
                  x-kubernetes-validations:
                    - rule: "!has(self.claimName) || !has(self.path) || !self.path.matches('(^|/)[.][.](/|$)')"
                      message: a path within a claim may not have .. in it
                      fieldPath: .path
                  properties:
                    path:
                      description: The file. In local mode, relative to the manifest.
                      type: string
                      minLength: 1
                      maxLength: 4096
                    claimName:
                      description: The PersistentVolumeClaim that `path` is within.
                      type: string
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                stopAfterFraction:
                  description: Succeed once this share of the samples is done, and keep the rest in a `.unfinished.jsonl` file.
                  type: number
                  minimum: 0
                  exclusiveMinimum: true
                  maximum: 1
                suspend:
                  description: Stops the runner. Finished samples stay, and it goes on when this is unset.
                  type: boolean
                deadline:
                  description: Fail after this long, counted from creation or from the last resume.
                  type: string
                  maxLength: 32
                  pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                tier:
                  description: The service's tier to run in. The default is its last.
                  type: string
                  minLength: 1
                  maxLength: 63
                concurrency:
                  description: Samples in flight at a time.
                  type: integer
                  minimum: 1
                  maximum: 1000000
                  format: int64
                backoffLimit:
                  description: Restarts of the runner before the job fails.
                  type: integer
                  default: 6
                  minimum: 0
                  maximum: 100
                  format: int64
                podTemplate:
                  description: Merged into the runner's pod. Its container is `rollout`.
                  type: object
                  x-kubernetes-preserve-unknown-fields: true
            status:
              description: What the operator last saw.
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
                phase:
                  description: How far it has come.
                  type: string
                  enum:
                    - Pending
                    - Running
                    - Suspended
                    - Succeeded
                    - Failed
                message:
                  description: What it waits for, or why it failed.
                  type: string
                retryAt:
                  description: When it may start again after a failure.
                  type: string
                  format: date-time
                startedAt:
                  description: When its first pod was made.
                  type: string
                  format: date-time
                finishedAt:
                  description: When it succeeded or failed.
                  type: string
                  format: date-time
                prompts:
                  description: Prompts in the input.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                samplesTotal:
                  description: Samples to make.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                samplesDone:
                  description: Samples in the output file.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                tokens:
                  description: Output tokens so far.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                seconds:
                  description: How long the runner has generated.
                  type: number
                secondsLeft:
                  description: An estimate, from the recent rate of tokens.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                resumedAt:
                  description: When the last suspension ended.
                  type: string
                  format: date-time
                restarts:
                  description: Runner pods that were replaced.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z][-a-z0-9]*$')
              message: the name must begin with a letter and have at most 40 lower-case letters, digits and '-'
