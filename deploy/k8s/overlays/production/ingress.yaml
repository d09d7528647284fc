# The hub's one HTTP address. Images go to the DICOMweb service directly, not through the console.
# Configure your ingress controller to accept large requests, and not to buffer them.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: dimsehub
spec:
  tls:
    - {hosts: [hub.example.org], secretName: dimsehub-ingress}
  rules:
    - host: hub.example.org
      http:
        paths:
          - path: /dicom-web
            pathType: Prefix
            backend: {service: {name: dimsehub-dicomweb, port: {name: http}}}
          - path: /
            pathType: Prefix
            backend: {service: {name: dimsehub-console, port: {name: http}}}
