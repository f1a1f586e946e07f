# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: layoutswitches.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-2e6d1500f82c2a5d
spec:
  group: moeshift.dev
  scope: Namespaced
  names:
    kind: LayoutSwitch
    listKind: LayoutSwitchList
    plural: layoutswitches
    singular: layoutswitch
    shortNames:
      - lsw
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
        - name: Unit
          type: integer
          jsonPath: .spec.unit
        - name: From
          type: string
          jsonPath: .status.from
        - name: To
          type: string
          jsonPath: .spec.to
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Pause-ms
          type: number
          jsonPath: .status.pauseMs
        - name: Strategy
          type: string
          jsonPath: .status.plan.strategy
          priority: 1
        - name: Bytes
          type: integer
          jsonPath: .status.bytesMoved
          priority: 1
        - name: Recomputed
          type: integer
          jsonPath: .status.tokensRecomputed
          priority: 1
        - name: Reason
          type: string
          jsonPath: .status.reason
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: A LayoutSwitch changes a unit's layout or node count while its requests keep streaming.
          type: object
          required:
            - spec
          properties:
            apiVersion:
              description: moeshift.dev/v1alpha1
              type: string
            kind:
              description: LayoutSwitch
              type: string
            metadata:
              type: object
            spec:
              description: The desired state.
              type: object
              required:
                - service
                - to
              x-kubernetes-validations:
                - rule: self == oldSelf
                  message: a LayoutSwitch cannot be changed; create another
              properties:
                service:
                  description: The name of the MoEService, which must be in the same namespace.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                unit:
                  description: The index of the unit to switch.
                  type: integer
                  default: 0
                  minimum: 0
                  maximum: 999
                  format: int64
                to:
                  description: The layout to switch to.
                  type: string
                  enum:
                    - ep
                    - tp
                    - cp
                nodes:
                  description: The unit's new node count, if it changes.
                  type: integer
                  minimum: 1
                  maximum: 256
                  format: int64
                strategy:
                  description: How to switch. The default is the service's `switchStrategy`, or else the best that the engine allows.
                  type: string
                  enum:
                    - overlapped
                    - inPlace
                    - sleep
                    - surge
                    - restart
                    - reshard
                timeout:
                  description: The switch fails unless it is done this long after its creation.
                  type: string
                  default: 10m
                  maxLength: 32
                  pattern: ^([0-9]{1,6}(\.[0-9]+)?(ms|s|m|h))+$
                reason:
                  description: Why the switch is requested. This is copied to the status.
                  type: string
                  maxLength: 1024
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
                    - Preparing
                    - Committing
                    - Succeeded
                    - Failed
                message:
                  description: What it is waiting for, or why it failed.
                  type: string
                reason:
                  description: Why the switch was requested.
                  type: string
                from:
                  description: The layout that the unit had before the switch.
                  type: string
                  enum:
                    - ep
                    - tp
                    - cp
                plan:
                  description: The plan that is sent to the agents. A restarted operator resumes the switch from it.
                  type: object
                  required:
                    - from
                    - to
                    - strategy
                  properties:
                    from:
                      description: The unit's epoch, layout and agents before the switch.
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
                    to:
                      description: The unit's epoch, layout and agents after the switch.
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
                    strategy:
                      description: The strategy that the engine switches by.
                      type: string
                      enum:
                        - overlapped
                        - inPlace
                        - sleep
                        - surge
                        - restart
                        - reshard
                fallbackReason:
                  description: "Why the service's `switchStrategy: reshard` could not be used."
                  type: string
                startedAt:
                  description: When the agents were first told to prepare.
                  type: string
                  format: date-time
                finishedAt:
                  description: When it succeeded or failed.
                  type: string
                  format: date-time
                seconds:
                  description: The time from `startedAt` to `finishedAt`.
                  type: number
                pauseMs:
                  description: The longest time for which any agent generated no tokens.
                  type: number
                bytesMoved:
                  description: The bytes of weights and KV cache that ranks received in all.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                weightBytesBetweenNodes:
                  description: The bytes of weights that moved from one node to another.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                weightBytesWithinNodes:
                  description: The bytes of weights that moved within a node.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                kvBytes:
                  description: The bytes of KV cache that moved.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                requestsMoved:
                  description: How many sequences changed rank or were replayed by the gateway.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                tokensRecomputed:
                  description: How many tokens lost their KV and are prefilled again.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
