{{- if .Values.serviceMonitor.enabled }}
{{- $monitor := .Values.serviceMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "moeshift.metadata" (list . "operator") | nindent 2 }}
    {{- with $monitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels: {{- include "moeshift.selector" (list . "operator") | nindent 6 }}
  endpoints:
    # A service's series keep its namespace, and do not take the operator's.
    - {port: http, interval: {{ $monitor.interval }}, honorLabels: true}
---
# Agents have no Service, so the services' pods are scraped directly.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{- include "moeshift.metadata" (list . "services") | nindent 2 }}
    {{- with $monitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- with .Values.operator.watchNamespace }}
  namespaceSelector: {matchNames: [{{ quote . }}]}
  {{- else }}
  namespaceSelector: {any: true}
  {{- end }}
  selector:
    matchLabels: {app.kubernetes.io/managed-by: moeshift}
  podMetricsEndpoints:
    - port: http
      interval: {{ $monitor.interval }}
      relabelings:
        - {sourceLabels: [__meta_kubernetes_pod_label_moeshift_dev_service], targetLabel: moeservice}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "moeshift.metadata" (list . "alerts") | nindent 2 }}
    {{- with .Values.prometheusRule.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  groups:
    {{- range (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
    {{- $rules := list }}
    {{- range .rules }}
    {{- if not (has .alert $.Values.prometheusRule.disabled) }}{{ $rules = append $rules . }}{{ end }}
    {{- end }}
    - name: {{ .name }}
      rules: {{- toYaml $rules | nindent 8 }}
    {{- end }}
{{- end }}
{{- if .Values.grafanaDashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "moeshift.metadata" (list . "dashboard") | nindent 2 }}
    {{- with .Values.grafanaDashboard.labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  moeshift.json: | {{- .Files.Get "monitoring/dashboard.json" | nindent 4 }}
{{- end }}
