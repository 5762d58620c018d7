"""The options that decide a result. The command line imports this, so it imports no numerical library."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

PAPER_METHODS = ("none", "v2v", "s2v", "hmt")
METHODS = (*PAPER_METHODS, "hmt-refined")
METHODS_THAT_NEED_T1W = ("v2v", "s2v", "hmt")
SIMILARITIES = ("mi", "nmi")
IGNORABLE = ("slicetiming", "spinhistory", "fieldmaps", "fieldchange", "standins")
IGNORED_IN_RESAMPLING = ("slicetiming", "standins")
SLICE_ORDERS = ("ascending", "descending", "interleaved-even", "interleaved-odd", "auto", "none")
ANATOMICAL_REFERENCES = ("first-lex", "sessionwise")
#: Of denoising: the confounds that each has besides the recommended ones. ``compcor`` takes up to five components.
STRATEGIES = {
    "recommended": (),
    "wm_csf": ("white_matter", "csf"),
    "compcor": ("a_comp_cor_00",),
    "global_signal": ("global_signal",),
}
#: nilearn's names. Contrasts are of the first column of each, and the derivatives are confounds.
HRF_MODELS = tuple(
    shape + more
    for shape in ("spm", "glover")
    for more in ("", " + derivative", " + derivative + dispersion")
)
SEED_RADIUS_MM = 6.0
STANDARD_SPACE = "MNI152NLin2009aSym"
SPACES = ("native", "T1w", STANDARD_SPACE)  # any other is a template from TemplateFlow


def sphere_of(definition: str) -> tuple[float, ...] | None:
    """X, Y, Z and the radius, from a seed's definition that is three or four numbers."""
    try:
        numbers = [float(part) for part in definition.replace("\N{MINUS SIGN}", "-").split(",")]
    except ValueError:
        return None
    return (*numbers, SEED_RADIUS_MM)[:4] if len(numbers) in (3, 4) else None


def in_order_of_spaces(spaces: Iterable[str]) -> tuple[str, ...]:
    chosen = set(spaces)
    return (*(space for space in SPACES if space in chosen), *sorted(chosen - set(SPACES)))


@dataclass(frozen=True)
class FitSettings:
    """Each stage knows its own options and those of the stages before it."""

    method: str = "hmt-refined"
    particles: int | None = None  # None leaves the number to the method
    similarity: str = "mi"  # for the methods that match slices to the T1w
    slice_order: str | None = None
    ignore: tuple[str, ...] = ()  # of IGNORABLE
    fieldmap_less: bool = False
    dummy_scans: int | None = None  # None detects them
    random_seed: int = 0


@dataclass(frozen=True)
class ResampleSettings(FitSettings):
    output_spaces: tuple[str, ...] = ("native",)  # as file names have them, such as MNI152NLin6Asym_res-2
    slice_time_ref: float = 0.5
    motion_only: bool = False

    @property
    def for_fit(self) -> FitSettings:
        """Without any option that leaves the fit as it is."""
        ignored = tuple(name for name in self.ignore if name not in IGNORED_IN_RESAMPLING)
        return replace(FitSettings(**self._values_for(FitSettings)), ignore=ignored)

    @property
    def for_resampling(self) -> "ResampleSettings":
        return ResampleSettings(**self._values_for(ResampleSettings))

    def corrects_slice_times(self, timing_source: str) -> bool:
        """Inferred times are trusted that far only on request."""
        return "slicetiming" not in self.ignore and (
            timing_source != "inferred" or self.slice_order == "auto"
        )

    def _values_for(self, stage: type[FitSettings]) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(stage)}


@dataclass(frozen=True)
class Settings(ResampleSettings):
    """With those of the analysis."""

    denoise: str | None = None  # of STRATEGIES
    band_pass: tuple[float, float] | None = None  # in Hz, of all that is denoised
    atlases: tuple[tuple[str, str], ...] = ()  # (name, file), where no file is TemplateFlow's
    seeds: tuple[tuple[str, str], ...] = ()  # (name, a sphere or a file)
    contrasts: tuple[tuple[str, str], ...] = ()  # (name, expression)
    modulators: tuple[str, ...] = ()  # columns of the events
    beta_series: bool = False
    hrf: str = "spm"
    min_cluster_mm3: float | None = None
    smoothing_fwhm: float = 5.0
    permutations: int = 2000

    @property
    def least_cluster_mm3(self) -> float:
        """In the tables of a run or a subject. The group's clusters have been tested for their size."""
        return 80.0 if self.min_cluster_mm3 is None else self.min_cluster_mm3

    @property
    def strategy(self) -> str:
        """Of denoising. The signals of regions and seeds are denoised without --denoise too."""
        return self.denoise or "recommended"

    @property
    def given_denoising(self) -> dict[str, Any]:
        return {name: value for name in ("denoise", "band_pass") if (value := getattr(self, name))}

    @property
    def denoises(self) -> bool:
        return bool(self.denoise or self.atlases or self.seeds)

    def as_flags(self) -> list[str]:
        """The words of a command that has these settings."""
        words: list[str] = []
        for field in fields(self):
            value, flag = getattr(self, field.name), f"--{field.name.replace('_', '-')}"
            if value == field.default:
                continue
            if field.name == "contrasts":
                words += [f"--contrast={name}={expression}" for name, expression in value]
            elif field.name == "seeds":
                words += [f"--seed-region={name}={definition}" for name, definition in value]
            elif field.name == "atlases":
                words += ["--atlas", *(f"{name}={file}" if file else name for name, file in value)]
            elif field.name == "output_spaces":
                words += [flag, *(space.replace("_", ":") for space in value)]
            elif isinstance(value, tuple):
                words += [flag, *map(str, value)]
            elif isinstance(value, bool):
                words.append(flag)
            else:
                words += [flag.replace("-mm3", "-size"), str(value)]
        return words
