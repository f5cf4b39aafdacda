# An application with tairproxy as its sidecar, and a Redis to try it on. See docs/deployment.md.
# Both read the key "password" of a Secret named "redis", which you create.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - app.yaml
  - redis.yaml
patches:
  - path: sidecar.yaml
images:
  - name: tairproxy
    newName: tairproxy # Where you pushed the image.
    newTag: local
