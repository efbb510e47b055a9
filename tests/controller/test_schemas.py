"""The manual against the models. `python -m tests.controller.test_schemas` rewrites docs/schemas."""

import json
import re

import jsonschema
import pytest

from feederflex.controller.messages import MESSAGES
from feederflex.controller.topics import Topics
from tests.support.paths import ROOT

SCHEMAS = ROOT / "docs" / "schemas"


def file_of(kind):
    return SCHEMAS / (re.sub(r"(?<=.)([A-Z])", r"-\1", kind.__name__).lower() + ".json")


def schema_of(kind):
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **kind.model_json_schema()}


def test_the_schemas_are_current():
    published = {path: json.loads(path.read_text()) for path in SCHEMAS.glob("*.json")}
    assert published == {file_of(kind): schema_of(kind) for kind in MESSAGES}, __doc__


@pytest.mark.parametrize("kind", MESSAGES)
def test_the_manual_links_each_schema_and_its_example_fits(kind):
    manual = (ROOT / "docs" / "mqtt.md").read_text()
    assert f"(schemas/{file_of(kind).name})" in manual
    examples = re.findall(r"^(feederflex/\S+)\n(\{.*?\})$", manual, re.MULTILINE | re.DOTALL)
    (example,) = [body for topic, body in examples if Topics().parse(topic)[0] is kind]
    schema = json.loads(file_of(kind).read_text())
    jsonschema.validate(json.loads(example), schema)
    jsonschema.validate(json.loads(kind.decode(example).encode()), schema)
    assert set(json.loads(example)) <= set(schema["properties"])
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({}, schema)


if __name__ == "__main__":
    for message in MESSAGES:
        file_of(message).write_text(json.dumps(schema_of(message), indent=2) + "\n")
