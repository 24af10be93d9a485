"""Validates samples against a folder of schemas: JSON by schema name, or a name and a YAML file."""

import json
import sys
from pathlib import Path

import jsonschema
import yaml

if len(sys.argv) == 4:
    given = {sys.argv[2]: [yaml.safe_load(Path(sys.argv[3]).read_text())]}
else:
    given = json.loads(sys.argv[2])
for name, samples in given.items():
    schema = json.loads(Path(sys.argv[1], f"{name}.json").read_text())
    for sample in samples:
        jsonschema.validate(sample, schema)
