{{- range $server := list "nats" "redis" }}
{{- if and $.Values.networkPolicy.enabled (index $.Values $server).bundled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "moeshift.metadata" (list $ $server) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "moeshift.selector" (list $ $server) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: {{ $server }}
      from:
        - podSelector:
            matchLabels: {{- include "moeshift.selector" (list $ "operator") | nindent 14 }}
        - podSelector:
            matchLabels:
              app.kubernetes.io/managed-by: moeshift
              {{- if eq $server "redis" }}
              app.kubernetes.io/component: gateway
              {{- end }}
          {{- with $.Values.operator.watchNamespace }}
          namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote . }}}
          {{- else }}
          namespaceSelector: {}
          {{- end }}
{{- end }}
{{- end }}
