# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gpupools.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-6935e2b009055328
spec:
  group: moeshift.dev
  scope: Cluster
  names:
    kind: GPUPool
    listKind: GPUPoolList
    plural: gpupools
    singular: gpupool
    shortNames:
      - gp
    categories:
      - moeshift
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Accelerator
          type: string
          jsonPath: .spec.accelerator
        - name: Nodes
          type: integer
          jsonPath: .status.nodes
        - name: Free
          type: integer
          jsonPath: .status.freeNodes
        - name: Devices
          type: integer
          jsonPath: .status.devices
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          description: A GPUPool is a set of nodes with the same devices, from which services take whole nodes.
          type: object
          required:
            - spec
          properties:
            apiVersion:
              description: moeshift.dev/v1alpha1
              type: string
            kind:
              description: GPUPool
              type: string
            metadata:
              type: object
            spec:
              description: The desired state.
              type: object
              required:
                - accelerator
                - devicesPerNode
              properties:
                accelerator:
                  description: "The device: `cpu`, or a catalogue name such as A100 or H200."
                  type: string
                  minLength: 1
                  maxLength: 63
                devicesPerNode:
                  description: How many devices an agent takes. Each runs one rank.
                  type: integer
                  minimum: 1
                  maximum: 64
                  format: int64
                maxNodes:
                  description: The most nodes that services may hold, if limited.
                  type: integer
                  minimum: 0
                  maximum: 10000
                  format: int64
                nodeSelector:
                  description: The labels that the pool's nodes must have.
                  type: object
                  additionalProperties:
                    type: string
                tolerations:
                  description: The taints that the pool's nodes may have.
                  type: array
                  maxItems: 64
                  items:
                    type: object
                    properties:
                      key:
                        description: The taint's key. If it is unset, every key matches.
                        type: string
                      operator:
                        description: "`Exists` matches any value. The default is `Equal`."
                        type: string
                        enum:
                          - Equal
                          - Exists
                      value:
                        description: The taint's value.
                        type: string
                      effect:
                        description: The effect to match, or all.
                        type: string
                        enum:
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                      tolerationSeconds:
                        description: How long a pod stays after a NoExecute taint appears.
                        type: integer
                        minimum: 0
                        maximum: 9007199254740991
                        format: int64
                deviceResource:
                  description: The node resource that counts devices. The default follows the accelerator, such as nvidia.com/gpu.
                  type: string
                  minLength: 1
                  maxLength: 253
                memoryPerDevice:
                  description: The memory that one rank may use for weights and KV cache.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
                linkBandwidth:
                  description: A device's bandwidth within its node, in bytes per second, such as 450G. The default is the catalogue's.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
                networkBandwidth:
                  description: A device's bandwidth to other nodes, in bytes per second, such as 50G. The default is the catalogue's.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
            status:
              description: The state that the operator last observed.
              type: object
              required:
                - nodes
                - freeNodes
                - devices
                - freeDevices
                - holders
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
                nodes:
                  description: How many matching nodes are schedulable or held, up to `maxNodes`.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                freeNodes:
                  description: How many of the pool's nodes no service or job holds.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                devices:
                  description: How many devices the pool's nodes have.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                freeDevices:
                  description: How many devices the free nodes have.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                holders:
                  description: The services and jobs that hold nodes of the pool.
                  type: array
                  items:
                    type: object
                    required:
                      - namespace
                      - service
                      - nodes
                    properties:
                      namespace:
                        description: The service's namespace.
                        type: string
                      service:
                        description: The service's name.
                        type: string
                      trainingJob:
                        description: The TrainingJob that holds the nodes, if one does.
                        type: string
                      nodes:
                        description: The nodes that it holds.
                        type: array
                        items:
                          type: string
