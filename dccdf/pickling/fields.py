"""Pickle a dataclass as its fields."""

from dataclasses import MISSING, Field, fields
from typing import Any, ClassVar


class Stored:
    """A dataclass whose pickle holds no cache, and still opens after a field has been added."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A field with a plain default needs nothing: the class has it as an attribute.
        for field in fields(self):
            if field.name not in state and field.default_factory is not MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)
