{{- if not .Values.credentials.existingSecret }}
{{- $stored := (lookup "v1" "Secret" .Release.Namespace (include "moeshift.credentials" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata: {{- include "moeshift.metadata" (list . "credentials") | nindent 2 }}
  annotations:
    # Services outlive the release, and their pods hold credentials that derive from this seed.
    helm.sh/resource-policy: keep
data:
  {{- range list "seed" "redis-password" }}
  {{ . }}: {{ get $stored . | default (randAlphaNum 48 | b64enc) }}
  {{- end }}
{{- end }}
