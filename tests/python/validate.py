"""Validates samples, given as JSON by schema name, against a folder of schemas."""

import json
import sys
from pathlib import Path

import jsonschema

for name, samples in json.loads(sys.argv[2]).items():
    schema = json.loads(Path(sys.argv[1], f"{name}.json").read_text())
    for sample in samples:
        jsonschema.validate(sample, schema)
