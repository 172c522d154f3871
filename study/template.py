"""The files of a new study, and the JSON Schema that editors check it against."""

import json

from .loading import BUILT_IN_FOLDER
from .schema import Study

SCHEMA_FILE = "study.schema.json"
DIALECT = "https://json-schema.org/draft/2020-12/schema"


def json_schema() -> str:
    schema = {"$schema": DIALECT, **Study.model_json_schema()}
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


def template_files() -> dict[str, bytes]:
    paths = [path for path in sorted(BUILT_IN_FOLDER.iterdir()) if path.is_file()]
    return {path.name: path.read_bytes() for path in paths} | {SCHEMA_FILE: json_schema().encode()}
