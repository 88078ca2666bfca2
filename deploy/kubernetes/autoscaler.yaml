apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: proxserve
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: proxserve
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          # Small requests use one of the pod's two cores, so a target above 50 would miss them.
          averageUtilization: 40
