"""What all tables of the job file share."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, Strict, ValidationInfo


class Table(BaseModel):
    """A TOML table that refuses unknown keys, and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _resolve(text: str, info: ValidationInfo) -> str:
    """Expand ~ and $VARIABLES, and make the path absolute from the job file's folder."""
    expanded = os.path.expandvars(text)
    if not expanded:
        raise ValueError("the path is empty")
    folder = Path((info.context or {}).get("folder", "."))
    path = (folder / os.path.expanduser(expanded)).absolute()  # noqa: PTH111 (never raises)
    if "$" in expanded and not path.exists():
        raise ValueError(f"{text} names an environment variable that is not set")
    return str(path)


# Strict, or `true` would pass for 1 and "25" for 25.
Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, Strict(), Field(ge=0)]
Count = Annotated[int, Strict(), Field(ge=1)]
Flag = Annotated[bool, Strict()]
FilePath = Annotated[str, AfterValidator(_resolve)]
