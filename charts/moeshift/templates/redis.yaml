{{- if .Values.redis.bundled }}
{{- $self := list . "redis" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "moeshift.selector" $self | nindent 6 }}
  template: {{- include "moeshift.pod" $self | nindent 4 }}
      automountServiceAccountToken: false
      containers:
        - name: redis
          image: "{{ .Values.redis.image.repository }}:{{ .Values.redis.image.tag }}"
          # Settings go through standard input, to keep the password out of the arguments. Nothing is saved:
          # gateways write their journals again when the server comes back empty.
          command:
            - sh
            - -c
            - |
              exec redis-server - <<END
              bind $POD_IP
              requirepass $REDIS_PASSWORD
              save ""
              maxmemory {{ .Values.redis.maxMemory }}
              END
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: {{ include "moeshift.credentials" . | quote }}, key: redis-password}}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources: {{ toJson .Values.redis.resources }}
          securityContext: {{- include "moeshift.restricted" . | nindent 12 }}
---
{{ include "moeshift.service" (list . "redis" "redis" 6379) }}
{{- end }}
