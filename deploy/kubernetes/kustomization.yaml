apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - autoscaler.yaml
  - disruption-budget.yaml
  - store.yaml
images:
  - name: proxserve # set newName to where you pushed the image
    newTag: 0.1.0
