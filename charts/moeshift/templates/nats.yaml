{{- if .Values.nats.bundled }}
{{- $self := list . "nats" }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
data:
  # The operator adds accounts.conf, since Helm cannot sign a JWT. The pod waits for that key.
  nats.conf: |
    port: 4222
    max_pending: 256MB
    include ./accounts.conf
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "moeshift.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  # Two servers at once would split the clients between them.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "moeshift.selector" $self | nindent 6 }}
  template: {{- include "moeshift.pod" $self | nindent 4 }}
      automountServiceAccountToken: false
      containers:
        - name: nats
          image: "{{ .Values.nats.image.repository }}:{{ .Values.nats.image.tag }}"
          command: [nats-server, --config, /etc/nats/nats.conf, --addr, $(POD_IP)]
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: nats, containerPort: 4222}
          readinessProbe:
            tcpSocket: {port: nats}
            periodSeconds: 2
          volumeMounts:
            - {name: config, mountPath: /etc/nats}
          resources: {{ toJson .Values.nats.resources }}
          securityContext: {{- include "moeshift.restricted" . | nindent 12 }}
      volumes:
        - name: config
          configMap:
            name: {{ include "moeshift.name" . }}-nats
            items:
              - {key: nats.conf, path: nats.conf}
              - {key: accounts.conf, path: accounts.conf}
---
{{ include "moeshift.service" (list . "nats" "nats" 4222) }}
{{- end }}
