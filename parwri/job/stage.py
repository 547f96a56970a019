"""Define the job's [[stage]] tables."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, ValidationInfo, field_validator, model_validator

from parwri.job.base import Count, Flag, NonNegative, Number, Positive, Table, Whole
from parwri.job.constraints import Constraint
from parwri.job.data import ColumnSpec
from parwri.job.model import Model, NonNegatives, Positives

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


class TV(Table):
    """These keys set IR-WRI's total variation."""

    weight: Positive | None = None
    """How strongly TV and the bounds hold the model, as a fraction of ζ.

    Default: chosen.
    """
    threshold: Annotated[Positive, Field(lt=1)] | None = None
    """Gradients under this fraction of the largest are flattened.

    Default: chosen.
    """
    start_weight: NonNegative = 0.0
    """The weight starts at this value, and halves until it reaches `weight`."""
    halve_every: Count = 10
    """The count of iterations between two such halvings."""
    one_sided: NonNegative | None = None
    """A further threshold on velocity that falls with depth, in units of `threshold`.

    Default: chosen.
    """
    smoothing: NonNegative | None = None
    """The length (m) of a smooth part of the model that TV does not see. 0 gives plain TV.

    Default: the start's trend.
    """
    map: Model | None = None
    """A model that multiplies the threshold.

    Default: 1.
    """


class BregmanTable(Table):
    """These keys set the method of Maharramov and Biondi (2015)."""

    weight: Positive = 0.2
    """The size of TV's gradient, as a fraction of that of the first misfit."""
    inner: Count = 5
    """The count of iterations between two Bregman updates."""
    map: Model | None = None
    """The weight w(x) of TV, as a model.

    Default: 1.
    """


class Tolerance(Table):
    """A batch stops once both relative errors are this small."""

    wave: NonNegative = 1e-3
    """The error in the wave equation."""
    data: NonNegative = 1e-5
    """The error in the data."""


class Stage(Table):
    """A key that the stage's method has no use for is refused. The keys from `prior` to `data_dual`
    belong to IR-WRI, and under `"auto"` any of them selects it. See docs/theory/irwri.md.
    """

    method: Literal[
        "auto", "irwri", "wri", "fwi", "tomography", "early-arrivals", "surface-waves"
    ] = "auto"
    """`"auto"` is the default method. The others are `"irwri"`, `"wri"` and `"fwi"`, and for land
    data `"tomography"`, `"early-arrivals"` and `"surface-waves"`.
    """
    invert: list[Literal["velocity", "vs", "attenuation", "density", "complex"]] = Field(
        ["velocity"], min_length=1
    )
    """The parameters that change. `"complex"` stands alone.

    Default: the velocity, with Vs in an elastic job, and with attenuation for surface waves.
    """
    frequencies: Positives = Field(None, validate_default=True)  # type: ignore[assignment]
    """The frequencies (Hz), usually rising.

    Default: required, but for a tomography.
    """
    picks: ColumnSpec | None = None
    """A table of first breaks for a tomography, or an .sgt file.

    Default: picked from the shot records.
    """
    pick_error: Positive | None = None
    """One error (s) for all picks.

    Default: each pick's own.
    """
    pick_delay: Number | None = None
    """The time (s) by which the picks follow the arrivals.

    Default: 0 for a table, or else fitted.
    """
    triggers: Flag | None = None
    """Whether single shots may have a delay of their own.

    Default: false for a table, or else true.
    """
    batch: Count | None = None
    """The count of frequencies that are inverted together.

    Default: all.
    """
    overlap: Whole = 0
    """How many of those the next batch repeats."""
    passes: Count = 1
    """How often the stage goes through its batches."""
    iterations: Count = 30
    """The most iterations of each descent or strategy in a batch."""
    tolerance: Tolerance = Tolerance()
    """The errors at which a batch stops."""
    time_damping: NonNegatives | None = None
    """Values of γ (1/s) in a factor exp(−γt) on the traces. Each batch runs once for each.

    Default: 3/T for records of T seconds, and 0 for spectra.
    """
    balance: Flag = True
    """Whether each frequency gets the same weight."""
    misfit: Literal["auto", "l2", "student", "phase"] = "auto"
    """The misfit is `"l2"`, `"student"` or `"phase"`. `"auto"` chooses from the data."""
    offset_weight: NonNegative = 0.0
    """Each residual is multiplied by its offset to this power."""
    smoothing: Positive | None = None
    """For early arrivals, the Gaussian smoothing of the changes, in local wavelengths. Sideways it
    is twice that.

    Default: 1/6.
    """
    min_offset: Positive | None = None
    """For surface waves, the least offset that is fitted (m)."""
    max_offset: Positive | None = None
    """For surface waves, the greatest offset (m). The traces fade out over the last third of the
    range.
    """
    sketch: Count | None = None
    """The shots are replaced by this many random mixtures, which are drawn anew for each batch."""
    relative_bounds: (
        tuple[Annotated[NonNegative, Field(le=1)], Annotated[Positive, Field(ge=1)]] | None
    ) = None
    """A lower and an upper bound, as factors on the starting model."""
    constraints: list[Constraint] = Field([])
    """The sets in which the velocity must lie. See docs/how-to/constraints.md."""

    prior: Literal["tv", "bounds", "none", _ComplexPrior] = "tv"
    """`"tv"` is total variation with bounds, and there are also `"bounds"` and `"none"`. A complex
    model may take `"tv-real-imaginary"`, `"tv-magnitude-phase"` or `"tv-magnitude-smooth-phase"`.
    FWI has TV only if this is stated.
    """
    tv: TV = TV()
    """The total variation of the velocity, or of a complex model's magnitude."""
    alpha_tv: TV = TV()
    """The total variation of α, or of a complex model's phase."""
    penalty: Positive | None = None
    """How strictly the wavefields obey the wave equation, as λ/ξ. At 1e-4 they fit the data
    closely, and 1 is nearly classical FWI.

    Default: chosen.
    """
    relaxation: Positive | None = None
    """A factor on the length of the model step.

    Default: chosen.
    """
    damping: NonNegative = 0.0
    """A weight that shortens the model step, as a fraction of the mean illumination ζ."""
    bounds_from: Whole = 0
    """The count of iterations in each batch before the bounds act."""
    offset_start: Positive | None = None
    """The greatest offset (m) in the stage's first iteration.

    Default: chosen.
    """
    offset_growth: Positive | None = None
    """The growth of that offset (m) in each iteration.

    Default: chosen.
    """
    reuse: Count = 6
    """The most iterations that one factorization serves for."""
    dual_step: Literal["peaceman-rachford", "admm"] = "admm"
    """`"admm"` updates the dual variables once an iteration, and `"peaceman-rachford"` in two half
    steps.
    """
    leak: Annotated[Positive, Field(le=1)] | None = None
    """A factor on the dual variables in each iteration, which lets old errors fade.

    Default: 0.9.
    """
    data_dual: Flag | None = None
    """Whether the errors in the data are added back, as those in the wave equation are.

    Default: chosen.
    """

    optimizer: Literal["lbfgs", "cg", "spg"] | None = None
    """FWI takes `"lbfgs"`, `"cg"` (conjugate gradients) or `"spg"` (spectral projected gradient).

    Default: SPG with constraints, CG with `bregman`, or else L-BFGS.
    """
    bregman: BregmanTable | None = None
    """Bregman-iterated total variation for FWI."""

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
