# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: layoutswitches.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-abad1395dc30f5d0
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
          description: One change of a unit's layout or node count, made while its requests keep streaming.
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
              description: What is asked for.
              type: object
              required:
                - service
                - to
              x-kubernetes-validations:
                - rule: self == oldSelf
                  message: a LayoutSwitch cannot be changed; create another
              properties:
                service:
                  description: The MoEService, in the same namespace.
                  type: string
                  maxLength: 253
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                unit:
                  description: Which of its units.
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
                  description: The unit's node count afterwards, if it changes.
                  type: integer
                  minimum: 1
                  maximum: 256
                  format: int64
                strategy:
                  description: How to switch. Without it, the service's, or the best that the engine allows.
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
                  description: Why, for those who read the status.
                  type: string
                  maxLength: 1024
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
                    - Preparing
                    - Committing
                    - Succeeded
                    - Failed
                message:
                  description: What it waits for, or why it failed.
                  type: string
                reason:
                  description: Why it was asked for.
                  type: string
                from:
                  description: The layout that the unit had.
                  type: string
                  enum:
                    - ep
                    - tp
                    - cp
                plan:
                  description: What the agents are told. A restarted operator carries on from it.
                  type: object
                  required:
                    - from
                    - to
                    - strategy
                  properties:
                    from:
                      description: What served before.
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
                    to:
                      description: What serves afterwards.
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
                    strategy:
                      description: How the engine gets there.
                      type: string
                      enum:
                        - overlapped
                        - inPlace
                        - sleep
                        - surge
                        - restart
                        - reshard
                fallbackReason:
                  description: Why it goes by another strategy, on a service pinned to `reshard`.
                  type: string
                startedAt:
                  description: When it began to prepare.
                  type: string
                  format: date-time
                finishedAt:
                  description: When it succeeded or failed.
                  type: string
                  format: date-time
                seconds:
                  description: From start to finish.
                  type: number
                pauseMs:
                  description: The longest that any agent made no tokens.
                  type: number
                bytesMoved:
                  description: Weights and KV cache that ranks received.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                weightBytesBetweenNodes:
                  description: Weights that crossed from one node to another.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                weightBytesWithinNodes:
                  description: Weights that moved between the devices of a node.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                kvBytes:
                  description: KV cache that moved.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                requestsMoved:
                  description: Sequences that changed rank, or that the gateway replayed.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                tokensRecomputed:
                  description: Tokens that are prefilled again because the switch dropped their KV.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
