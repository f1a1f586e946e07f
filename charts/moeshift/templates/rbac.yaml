{{- $name := include "moeshift.name" . }}
{{- $self := list . "operator" }}
{{- $watched := .Values.operator.watchNamespace }}
{{- $prefix := printf "%s:%s" .Release.Namespace $name }}
{{- $crds := list }}
{{- $namespaced := list }}
{{- $statuses := list }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $crds = append $crds $crd.metadata.name }}
{{- if eq $crd.spec.scope "Namespaced" }}
{{- $namespaced = append $namespaced $crd.spec.names.plural }}
{{- $statuses = append $statuses (printf "%s/status" $crd.spec.names.plural) }}
{{- end }}
{{- end }}

{{- /* Takes (list $ NAME NAMESPACE): a binding, then the head of its role. No namespace means the whole cluster. */}}
{{- define "moeshift.role" }}
{{- $root := first . }}
{{- $kind := ternary "ClusterRole" "Role" (empty (last .)) }}
{{- $metadata := dict "name" (index . 1) "labels" (include "moeshift.labels" (list $root "operator") | fromYaml) }}
{{- with last . }}{{ $_ := set $metadata "namespace" . }}{{ end -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ index . 1 | quote }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "moeshift.name" $root }}-operator, namespace: {{ quote $root.Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
---
{{ include "moeshift.role" (list . (printf "%s-pools" $prefix) "") }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - {apiGroups: [moeshift.dev], resources: [gpupools], verbs: [list, watch]}
  - {apiGroups: [moeshift.dev], resources: [gpupools/status], verbs: [update]}
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: {{ toJson $crds }}
    verbs: [get]
---
{{ include "moeshift.role" (list . (printf "%s-services" $prefix) $watched) }}
rules:
  - {apiGroups: [moeshift.dev], resources: {{ toJson $namespaced }}, verbs: [list, watch]}
  - {apiGroups: [moeshift.dev], resources: {{ toJson $statuses }}, verbs: [update]}
  # For its finalizer.
  - {apiGroups: [moeshift.dev], resources: [moeservices], verbs: [patch]}
  - {apiGroups: [moeshift.dev], resources: [layoutswitches], verbs: [create, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, create, delete]}
  - {apiGroups: [""], resources: [services, secrets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [apps], resources: [deployments], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [""], resources: [events], verbs: [create, patch]}
---
{{ include "moeshift.role" (list . (printf "%s-operator" $name) .Release.Namespace) }}
rules:
  # RBAC cannot limit `create` by name.
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}-operator], verbs: [get, update]}
  {{- if .Values.nats.bundled }}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [{{ $name }}-nats], verbs: [get, patch]}
  {{- end }}
---
# Whoever may view or edit a namespace may do the same with its moeshift resources.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $prefix }}-view
  labels: {{- include "moeshift.labels" $self | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [moeshift.dev], resources: {{ toJson (append $namespaced "gpupools") }}, verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $prefix }}-edit
  labels: {{- include "moeshift.labels" $self | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [moeshift.dev]
    resources: {{ toJson (append $namespaced "moeservices/scale") }}
    verbs: [get, create, update, patch, delete, deletecollection]
