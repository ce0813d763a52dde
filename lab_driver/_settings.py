"""The base of every section of a bench file."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

_LARGEST = 1e12


def _beside_bench_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / path.expanduser()


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _refuse_huge(value: float) -> float:
    if abs(value) > _LARGEST:
        raise ValueError(f"{value:g} is too large for any bench")
    return value


def _refuse_tiny(value: float) -> float:
    if value < 1 / _LARGEST:
        raise ValueError(f"{value:g} is too small for any bench")
    return value


Number = Annotated[float, BeforeValidator(_refuse_boolean), AfterValidator(_refuse_huge)]
Whole = Annotated[int, BeforeValidator(_refuse_boolean)]
Channel = Annotated[Whole, Field(ge=-32768, le=32767)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_refuse_tiny)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Seconds = Annotated[Number, Field(ge=1e-6, le=86400)]
File = Annotated[Path, AfterValidator(_beside_bench_file)]


class Section(BaseModel):
    """Settings that refuse unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Instrument(Section):
    """An instrument's table: the keys of its role, and beside them those of its driver."""

    model_config = ConfigDict(extra="allow")

    driver: str

    @property
    def simulated(self) -> bool:
        """Whether the virtual table stands in for the instrument."""
        return self.driver == "simulated"

    @property
    def driver_settings(self) -> dict[str, Any]:
        """The keys that belong to the driver."""
        return dict(self.model_extra or {})
