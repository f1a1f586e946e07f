# Samples from the service of service.yaml. The claim `rollouts` holds prompts.jsonl and gets the output.
apiVersion: moeshift.dev/v1alpha1
kind: RolloutJob
metadata:
  name: step-1
spec:
  service: chat
  prompts: { claimName: rollouts, path: prompts.jsonl, field: question }
  samplesPerPrompt: 4
  sampling: { maxTokens: 64, temperature: 1, seed: 7 }
  output: { claimName: rollouts, path: step-1.jsonl }
