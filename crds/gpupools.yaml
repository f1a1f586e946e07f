# Generated from src/api by `npm run crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gpupools.moeshift.dev
  annotations:
    moeshift.dev/schema-digest: sha256-2bbf13f6895062b2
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
          description: A set of like nodes that services take whole nodes from.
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
              description: What is asked for.
              type: object
              required:
                - accelerator
                - devicesPerNode
              properties:
                accelerator:
                  description: "`cpu`, or a catalogue name such as A100, H100, H200 or B200."
                  type: string
                  minLength: 1
                  maxLength: 63
                devicesPerNode:
                  description: Devices that an agent takes on its node. Each runs one rank.
                  type: integer
                  minimum: 1
                  maximum: 64
                  format: int64
                maxNodes:
                  description: The most nodes that services may hold. Without it, all.
                  type: integer
                  minimum: 0
                  maximum: 10000
                  format: int64
                nodeSelector:
                  description: Labels that a node of the pool must have.
                  type: object
                  additionalProperties:
                    type: string
                tolerations:
                  description: Taints that the pool's nodes may have.
                  type: array
                  maxItems: 64
                  items:
                    type: object
                    properties:
                      key:
                        description: The taint's key. Without it, every key.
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
                        description: Without it, every effect.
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
                  description: What one rank may use for weights and KV cache together.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
                linkBandwidth:
                  description: Bytes a second from a device to others of its node, such as 450G. The default is the catalogue's.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
                networkBandwidth:
                  description: Bytes a second from a device to other nodes, such as 50G. The default is the catalogue's.
                  type: string
                  maxLength: 32
                  pattern: ^[1-9][0-9]{0,5}(\.[0-9]+)?[MGT]i?$
            status:
              description: What the operator last saw.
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
                nodes:
                  description: Matching nodes that are schedulable or held, up to `maxNodes`.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                freeNodes:
                  description: Those that no service holds.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                devices:
                  description: Devices on the pool's nodes.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                freeDevices:
                  description: Devices on the free nodes.
                  type: integer
                  minimum: 0
                  maximum: 9007199254740991
                  format: int64
                holders:
                  description: Who holds the rest.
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
                        description: The job that holds the nodes, if the service itself does not.
                        type: string
                      nodes:
                        description: The nodes that it holds.
                        type: array
                        items:
                          type: string
