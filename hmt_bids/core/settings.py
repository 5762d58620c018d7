"""The options that decide a result. The command line imports this, so it imports no numerical library."""

from dataclasses import dataclass

PAPER_METHODS = ("none", "v2v", "s2v", "hmt")
METHODS = (*PAPER_METHODS, "hmt-refined")
METHODS_THAT_NEED_T1W = ("v2v", "s2v", "hmt")
SIMILARITIES = ("mi", "nmi")
IGNORABLE = ("slicetiming", "spinhistory", "fieldmaps", "fieldchange", "standins")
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
STANDARD_SPACE = "MNI152NLin2009aSym"
SPACES = ("native", "T1w", STANDARD_SPACE)  # any other is a template from TemplateFlow


@dataclass(frozen=True)
class Settings:
    method: str = "hmt-refined"
    particles: int | None = None  # None leaves the number to the method
    similarity: str = "mi"  # for the methods that match slices to the T1w
    slice_order: str | None = None
    output_spaces: tuple[str, ...] = ("native",)  # as file names have them, such as MNI152NLin6Asym_res-2
    ignore: tuple[str, ...] = ()  # of IGNORABLE
    fieldmap_less: bool = False
    slice_time_ref: float = 0.5
    dummy_scans: int | None = None  # None detects them
    motion_only: bool = False
    denoise: str | None = None  # of STRATEGIES
    atlases: tuple[tuple[str, str], ...] = ()  # (name, file), where no file is TemplateFlow's
    contrasts: tuple[tuple[str, str], ...] = ()  # (name, expression)
    hrf: str = "spm"
    min_cluster_mm3: float | None = None
    smoothing_fwhm: float = 5.0
    permutations: int = 2000
    random_seed: int = 0

    @property
    def least_cluster_mm3(self) -> float:
        """In the tables of a run or a subject. The group's clusters have been tested for their size."""
        return 80.0 if self.min_cluster_mm3 is None else self.min_cluster_mm3

    def corrects_slice_times(self, timing_source: str) -> bool:
        """Inferred times are trusted that far only on request."""
        return "slicetiming" not in self.ignore and (
            timing_source != "inferred" or self.slice_order == "auto"
        )
