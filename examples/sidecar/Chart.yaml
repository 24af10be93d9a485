apiVersion: v2
name: billing
description: An application with weir as a sidecar. Run `helm dependency build` first.
version: 0.1.0
dependencies:
  - name: weir
    version: "*"
    repository: file://../../helm/weir
