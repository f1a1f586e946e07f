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
    - {port: http, interval: {{ $monitor.interval }}}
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
    - {port: http, interval: {{ $monitor.interval }}}
{{- end }}
