"""Validates a file of manifests against Kubernetes' schemas, and prints each as a line of JSON."""

import json
import sys
from pathlib import Path

import kubernetes_validate
import yaml

# Kubernetes has no schemas for these operators' resources.
CUSTOM = ("monitoring.coreos.com/", "keda.sh/")

for manifest in filter(None, yaml.safe_load_all(Path(sys.argv[1]).read_text())):
    if not manifest["apiVersion"].startswith(CUSTOM):
        kubernetes_validate.validate(manifest, "1.34", strict=True)
    print(json.dumps(manifest))
