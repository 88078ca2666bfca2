apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: proxserve
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: proxserve
