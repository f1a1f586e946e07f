# Trains the model of service.yaml. The claim `rollouts` holds prompts.jsonl and gets the checkpoints.
apiVersion: moeshift.dev/v1alpha1
kind: TrainingJob
metadata:
  name: grpo
spec:
  service: chat
  prompts: { claimName: rollouts, path: prompts.jsonl, field: question }
  reward:
    pattern: { regex: "#### (-?[0-9]+)", field: answer }
  steps: 100
  sampling: { maxTokens: 256 }
  checkpoints: { claimName: rollouts, path: checkpoints, every: 10 }
