"""Define the base class and the value types that all tables of the job file share."""

import difflib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    Strict,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import PydanticCustomError


def _nearest(word: str, known: list[str]) -> str:
    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.5)
    return f"did you mean `{close[0]}`?" if close else f"known are {', '.join(known)}"


class Table(BaseModel):
    """This is a TOML table that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )

    @model_validator(mode="wrap")
    @classmethod
    def _suggest(cls, value: Any, validate: Callable[[Any], Any]) -> Any:
        """Add the nearest known key to the error about an unknown one."""
        try:
            return validate(value)
        except ValidationError as error:
            details: list[Any] = []
            for found in error.errors():
                kind, message = found["type"], found["msg"]
                if kind == "extra_forbidden":
                    kind = "unknown_key"
                    hint = _nearest(str(found["loc"][-1]), list(cls.model_fields))
                    message = f"unknown key; {hint}"
                custom = PydanticCustomError(cast(Any, kind), "{text}", {"text": message})
                details.append({"type": custom, "loc": found["loc"], "input": found["input"]})
            raise ValidationError.from_exception_data(error.title, details) from None


def _resolve(text: str, info: ValidationInfo) -> str:
    """Expand ~ and $VARIABLES, and make the path absolute from the job file's folder.

    A file or folder that has a $ in its own name is taken as it is.
    """
    folder = Path((info.context or {}).get("folder", "."))
    literal = Path(os.path.expanduser(text))  # noqa: PTH111 (never raises)
    named = [part for part in (literal, *literal.parents) if "$" in part.name]
    if named and os.path.lexists(folder / named[0]):
        return str((folder / literal).absolute())
    expanded = os.path.expandvars(text)
    if not expanded:
        raise ValueError("the path is empty")
    path = (folder / os.path.expanduser(expanded)).absolute()  # noqa: PTH111
    if "$" in expanded and not path.exists():
        raise ValueError(f"{text} names an environment variable that is not set")
    return str(path)


# These types are strict, because otherwise `true` would pass for 1 and "25" for 25.
Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Strict(), Field(ge=0)]
Count = Annotated[int, Strict(), Field(ge=1)]
Flag = Annotated[bool, Strict()]
FilePath = Annotated[str, AfterValidator(_resolve)]
