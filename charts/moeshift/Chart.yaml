apiVersion: v2
name: moeshift
description: An operator that switches live Mixture-of-Experts models between expert, tensor and context parallelism
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [llm, inference, mixture-of-experts, operator]
