apiVersion: v1
kind: Service
metadata:
  name: proxserve
spec:
  selector:
    app.kubernetes.io/name: proxserve
  ports:
    - name: http
      port: 80
      targetPort: http
