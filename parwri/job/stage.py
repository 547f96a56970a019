"""Define the job's [[stage]] tables, and the constraint sets in which velocity (m/s) must lie."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationInfo, field_validator, model_validator

from parwri.job.base import Count, Flag, NonNegative, Number, Positive, Table, Whole
from parwri.job.data import ColumnSpec
from parwri.job.model import Model, NonNegatives, Positives

Axis = Literal["z", "y", "x"]
Transform = Literal["identity", "gradient", "dct", "fourier"]
_ComplexPrior = Literal["tv-real-imaginary", "tv-magnitude-phase", "tv-magnitude-smooth-phase"]
_WRI_KEYS = (
    *("tv", "alpha_tv", "penalty", "relaxation", "damping", "bounds_from"),
    *("offset_start", "offset_growth", "reuse"),
)
_DUAL_KEYS = ("dual_step", "leak", "data_dual")
IRWRI_KEYS = ("prior", *_WRI_KEYS, *_DUAL_KEYS)
PICK_KEYS = ("picks", "pick_error", "pick_delay", "triggers")
_BAND_KEYS = (
    *("frequencies", "batch", "overlap", "passes", "iterations", "time_damping"),
    "relative_bounds",
)
OWN_KEYS = {
    "tomography": (*PICK_KEYS, "iterations"),
    "early-arrivals": (*_BAND_KEYS, "smoothing"),
    "surface-waves": (*_BAND_KEYS, "invert", "min_offset", "max_offset"),
}
_FWI_KEYS = ("optimizer", "bregman")
_FOREIGN_KEYS = {  # the keys that each method has no use for
    "auto": _FWI_KEYS,
    "irwri": _FWI_KEYS,
    "wri": _FWI_KEYS + _DUAL_KEYS,
    "fwi": _WRI_KEYS + _DUAL_KEYS,
}


class Bounds(Table):
    kind: Literal["bounds"]
    min: Model | None = None
    max: Model | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        return self


class Slope(Table):
    """This bounds the derivative of the velocity along an axis, in (m/s) per metre."""

    kind: Literal["slope"]
    axis: Axis
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is above `max`")
        return self


class Ball(Table):
    """This bounds a norm by a `radius`, or `relative` to the norm of the stage's starting model."""

    radius: NonNegative | None = None
    relative: Positive | None = None

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if (self.radius is None) == (self.relative is None):
            raise ValueError("give one of `radius` and `relative`")
        return self


class TotalVariation(Ball):
    kind: Literal["tv"]


class OneSided(Ball):
    kind: Literal["one-sided-tv"]
    axis: Axis = "z"


class Norm(Ball):
    kind: Literal["l1", "l2"]
    transform: Transform = "gradient"


class Subspace(Table):
    kind: Literal["subspace"]
    basis: list[Model] = Field(min_length=1)


class Rank(Table):
    kind: Literal["rank"]
    max: Count


class Cardinality(Table):
    kind: Literal["cardinality"]
    max: Count
    transform: Transform = "gradient"


Constraint = Annotated[
    Bounds | Slope | TotalVariation | OneSided | Norm | Subspace | Rank | Cardinality,
    Field(discriminator="kind"),
]


class TV(Table):
    """This configures total-variation regularization. Unset values are chosen from the data."""

    weight: Positive | None = None
    threshold: Annotated[Positive, Field(lt=1)] | None = None
    start_weight: NonNegative = 0.0
    halve_every: Count = 10
    one_sided: NonNegative | None = None
    smoothing: NonNegative | None = None  # m
    map: Model | None = None


class BregmanTable(Table):
    weight: Positive = 0.2
    inner: Count = 5
    map: Model | None = None


class Tolerance(Table):
    """A batch stops once both relative residuals are this small."""

    wave: NonNegative = 1e-3
    data: NonNegative = 1e-5


class Stage(Table):
    method: Literal[
        "auto", "irwri", "wri", "fwi", "tomography", "early-arrivals", "surface-waves"
    ] = "auto"
    invert: list[Literal["velocity", "vs", "attenuation", "density", "complex"]] = Field(
        ["velocity"], min_length=1
    )
    frequencies: Positives = Field(None, validate_default=True)  # type: ignore[assignment]
    picks: ColumnSpec | None = None
    pick_error: Positive | None = None  # s
    pick_delay: Number | None = None  # s
    triggers: Flag | None = None
    batch: Count | None = None
    overlap: Whole = 0
    passes: Count = 1
    iterations: Count = 30
    tolerance: Tolerance = Tolerance()
    time_damping: NonNegatives | None = None
    balance: Flag = True
    misfit: Literal["auto", "l2", "student", "phase"] = "auto"
    offset_weight: NonNegative = 0.0
    smoothing: Positive | None = None  # wavelengths
    min_offset: Positive | None = None  # m
    max_offset: Positive | None = None  # m
    sketch: Count | None = None
    relative_bounds: (
        tuple[Annotated[NonNegative, Field(le=1)], Annotated[Positive, Field(ge=1)]] | None
    ) = None
    constraints: list[Constraint] = Field([])

    prior: Literal["tv", "bounds", "none", _ComplexPrior] = "tv"
    tv: TV = TV()
    alpha_tv: TV = TV()
    penalty: Positive | None = None
    relaxation: Positive | None = None
    damping: NonNegative = 0.0
    bounds_from: Whole = 0
    offset_start: Positive | None = None
    offset_growth: Positive | None = None
    reuse: Count = 6
    dual_step: Literal["peaceman-rachford", "admm"] = "admm"
    leak: Annotated[Positive, Field(le=1)] | None = None
    data_dual: Flag | None = None

    optimizer: Literal["lbfgs", "cg", "spg"] | None = None
    bregman: BregmanTable | None = None

    @property
    def batch_count(self) -> int:
        size = self.batch or max(len(self.frequencies), 1)
        groups = math.ceil(max(len(self.frequencies) - self.overlap, 1) / (size - self.overlap))
        return groups * len(self.time_damping or [0.0]) * self.passes

    @property
    def inverts_attenuation(self) -> bool:
        return "attenuation" in self.invert or "complex" in self.invert

    @property
    def changes_velocity(self) -> bool:
        return "velocity" in self.invert or "complex" in self.invert

    @property
    def changes_phases(self) -> bool:
        return self.changes_velocity or "vs" in self.invert

    @property
    def delay_of_picks(self) -> float | None:
        """Return the picks' delay (s), or None to estimate it. It defaults to 0 for a table."""
        if self.pick_delay is None and self.picks is not None:
            return 0.0
        return self.pick_delay

    @property
    def fits_triggers(self) -> bool:
        """Return whether single shots may have a delay. A table's picks are taken as they are."""
        return self.picks is None if self.triggers is None else self.triggers

    @property
    def irwri_keys(self) -> list[str]:
        """List the stated keys that ask for a feature of IR-WRI alone, whatever their values."""
        stated = sorted(self.model_fields_set & set(IRWRI_KEYS))
        special = {
            "constraints": self.constraints,
            "sketch": self.sketch,
            "invert": "complex" in self.invert,
        }
        return stated + [key for key, holds in special.items() if holds]

    @property
    def runs(self) -> str:
        """Return the method to run: FWI on land, and IR-WRI for "auto" with `irwri_keys`."""
        if self.equalized:
            return "fwi"
        return "irwri" if self.method == "auto" and self.irwri_keys else self.method

    @property
    def early(self) -> bool:
        return self.method == "early-arrivals"

    @property
    def surface_waves(self) -> bool:
        return self.method == "surface-waves"

    @property
    def offsets(self) -> tuple[float, float]:
        """Return the least and the greatest offset (m) of a surface-wave stage."""
        return self.min_offset or 0.0, self.max_offset or math.inf

    @property
    def equalized(self) -> bool:
        """Return whether this is one of the two land methods, in which every trace counts alike."""
        return self.early or self.surface_waves

    @property
    def effective_optimizer(self) -> str:
        """Return the optimizer of the stage's reduced-space steps."""
        if self.optimizer is not None:
            return self.optimizer
        if self.constraints:
            return "spg"
        return "cg" if self.bregman else "lbfgs"

    @property
    def measured_tv(self) -> bool:
        """Return whether quasi-Newton steps use TV with a weight estimated from the data."""
        stated = self.prior == "tv" and "prior" in self.model_fields_set
        return self.runs == "auto" or (self.runs == "fwi" and stated)

    @property
    def ineffective_keys(self) -> list[str]:
        """List the stated keys that have no effect, given the stage's other keys."""
        acting = {"tv": set(TV.model_fields), "alpha_tv": set(TV.model_fields)}
        for name, keys in acting.items():
            if self.prior == "none" or (name == "tv" and not self.changes_phases):
                keys.clear()
            elif self.prior == "bounds" or (name == "alpha_tv" and "smooth" in self.prior):
                keys -= {"threshold", "one_sided", "smoothing", "map"}
            if not getattr(self, name).start_weight:
                keys.discard("halve_every")
        idle = [
            f"{name}.{key}"
            for name, keys in acting.items()
            for key in sorted(getattr(self, name).model_fields_set - keys)
        ]
        return idle + ["bounds_from"] * bool(self.bounds_from and self.prior == "none")

    @field_validator("frequencies", mode="wrap")
    @classmethod
    def _needed(cls, value: Any, validate: Any, info: ValidationInfo) -> Any:
        if value is not None:
            return validate(value)
        if info.data.get("method", "tomography") != "tomography":
            raise ValueError("is required")
        return []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method in OWN_KEYS:
            if self.model_fields_set - {"method", *OWN_KEYS[self.method]}:
                listed = ", ".join(f"`{key}`" for key in OWN_KEYS[self.method])
                raise ValueError(f'method "{self.method}" takes only {listed}')
            if self.method == "tomography":
                return self
        land_keys = (*PICK_KEYS, "smoothing", "min_offset", "max_offset")
        others = () if self.equalized else (*_FOREIGN_KEYS[self.method], *land_keys)
        stray = ", ".join(f"`{key}`" for key in others if key in self.model_fields_set)
        complex_model, polar = "complex" in self.invert, "magnitude" in self.prior
        constrained = bool(self.constraints)
        lbfgs = self.optimizer in (None, "lbfgs") and not (self.bregman or constrained)
        suits_fwi = self.prior == "bounds" or (self.prior == "tv" and lbfgs)
        wrong = {
            f'method "{self.method}" has no use for {stray}': stray,
            'method "fwi" takes prior "bounds", or "tv" with L-BFGS and no `bregman`': (
                self.method == "fwi" and "prior" in self.model_fields_set and not suits_fwi
            ),
            "a frequency is listed twice": len(set(self.frequencies)) < len(self.frequencies),
            "`overlap` needs a larger `batch`": self.overlap >= (self.batch or 1),
            'method "surface-waves" inverts for "velocity", "vs" and "attenuation"': (
                self.surface_waves and {"density", "complex"} & set(self.invert)
            ),
            "`min_offset` must be under `max_offset`": self.offsets[0] >= self.offsets[1],
            '"complex" stands alone in `invert`': complex_model and len(self.invert) > 1,
            '"complex" needs method "irwri" or "wri"': complex_model and self.method == "fwi",
            f'prior "{self.prior}" needs invert = ["complex"]': (
                self.prior in get_args(_ComplexPrior) and not complex_model
            ),
            "`alpha_tv` acts on α, or on the phase of a magnitude-phase prior": (
                "alpha_tv" in self.model_fields_set and not ("attenuation" in self.invert or polar)
            ),
            "`offset_start` and `offset_growth` go together": (
                (self.offset_start is None) != (self.offset_growth is None)
            ),
            "`sketch` mixes shots, so their traces cannot be weighted": (
                self.sketch and (self.offset_weight or self.misfit not in ("auto", "l2"))
            ),
            '"density" is inverted by the default method or by "fwi", and not by IR-WRI': (
                "density" in self.invert and self.runs not in ("auto", "fwi")
            ),
            'misfit "phase" cannot see attenuation': self.misfit == "phase"
            and self.inverts_attenuation,
            "`sketch` mixes shots, so their offsets cannot grow": self.sketch and self.offset_start,
            '`constraints` need a prior other than "none"': constrained and self.prior == "none",
            "`constraints` act on velocity, which this stage holds fixed": (
                constrained and not self.changes_velocity
            ),
            '`constraints` need optimizer "spg"': (
                constrained and self.optimizer not in (None, "spg")
            ),
        }
        if faults := [message for message, found in wrong.items() if found]:
            raise ValueError("; ".join(faults))
        return self
