apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: proxserve-store
spec:
  # Replicas on several nodes share it, so its storage class must allow that, and file locks.
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 10Gi
