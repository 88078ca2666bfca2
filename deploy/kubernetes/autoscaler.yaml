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
    # To follow the queue of jobs, have an adapter serve max(proxserve_job_tasks), and add:
    # - type: External
    #   external:
    #     metric:
    #       name: proxserve_job_tasks
    #     target:
    #       type: AverageValue
    #       averageValue: "2" # a pod's job workers
