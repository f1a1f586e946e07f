{{/* The start of every object's name. */}}
{{- define "moeshift.name" -}}
{{- $name := ternary .Release.Name (printf "%s-moeshift" .Release.Name) (contains "moeshift" .Release.Name) }}
{{- $name | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "moeshift.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "moeshift.credentials" -}}
{{ .Values.credentials.existingSecret | default (printf "%s-credentials" (include "moeshift.name" .)) }}
{{- end }}

{{/* Takes (list $ COMPONENT). It has no version, so that an upgrade restarts only the pods that changed. */}}
{{- define "moeshift.selector" -}}
app.kubernetes.io/name: moeshift
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "moeshift.labels" -}}
{{ include "moeshift.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "moeshift.metadata" -}}
name: {{ include "moeshift.name" (first .) }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "moeshift.labels" . | nindent 2 }}
{{- end }}

{{/* Takes (list $ COMPONENT). A pod template's metadata, and the start of its spec. */}}
{{- define "moeshift.pod" -}}
{{- $values := (first .).Values -}}
metadata:
  labels: {{- include "moeshift.selector" . | nindent 4 }}
  {{- with $values.pods.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  enableServiceLinks: false
  {{- range $field, $value := omit $values.pods "annotations" }}
  {{- if $value }}
  {{ $field }}: {{ toJson $value }}
  {{- end }}
  {{- end }}
  {{- with $values.imagePullSecrets }}
  imagePullSecrets:
    {{- range . }}
    - name: {{ quote . }}
    {{- end }}
  {{- end }}
{{- end }}

{{- define "moeshift.restricted" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes (list $ COMPONENT PORT_NAME PORT). */}}
{{- define "moeshift.service" -}}
apiVersion: v1
kind: Service
metadata: {{- include "moeshift.metadata" (slice . 0 2) | nindent 2 }}
spec:
  selector: {{- include "moeshift.selector" (slice . 0 2) | nindent 4 }}
  ports:
    - {name: {{ index . 2 }}, port: {{ last . }}, targetPort: {{ index . 2 }}}
{{- end }}
