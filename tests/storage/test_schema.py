import dataclasses

import pytest

from ooreg.storage.schema import HASHED, STORED, class_of


@pytest.mark.parametrize(("tag", "entry"), [*STORED.items(), *HASHED.items()], ids=[*STORED, *HASHED])
def test_the_schema_has_every_field_and_later_ones_have_defaults(tag, entry):
    cls = class_of(entry)
    fields = {own.name: own for own in dataclasses.fields(cls) if own.compare} if dataclasses.is_dataclass(cls) else {}
    assert set(entry.attributes().values()) == set(fields)
    assert all(fields[name].default is not dataclasses.MISSING for name in entry.added.split())
