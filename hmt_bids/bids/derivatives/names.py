"""The one table of output names."""

from enum import Enum
from pathlib import Path

GROUP_FOLDER = "group"
FIGURES_FOLDER = "figures"
FITS_FOLDER = "fits"
ANALYSES_FOLDER = "analyses"
#: pybids would take files in any other folder for results.
SUPERSEDED_FOLDER = "derivatives/superseded"
RECORDS_FOLDER = "logs/records"
DIGESTS_FOLDER = "logs/digests"

#: A run's stages.
FIT, RESAMPLE, ANALYSE = "fit", "resample", "analyse"
#: The inputs that stand for the program, in the records.
VERSION, ESTIMATOR = "the version of hmt-bids", "the estimator"

#: The ``desc`` of the maps, and of the matrices, that combine a subject's runs.
FIXED_EFFECTS, COMBINED = "fixedeffects", "combined"
#: The ``stat`` of the regions' time courses around the events.
FIR = "fir"


class Output(Enum):
    """A kind of output file. ``stem`` is the source file's name up to its suffix, letter for letter."""

    FIT = "{stem}_fit.npz"  # in fits/sub-X/

    # A run, in sub-X/[ses-Y/]func/
    BOLD = "{stem}{space}_desc-preproc_bold.nii.gz"
    DENOISED = "{stem}{space}_desc-denoised_bold.nii.gz"
    BOLDREF = "{stem}_desc-hmc_boldref.nii.gz"
    RESAMPLED_BOLDREF = "{stem}{space}_boldref.nii.gz"
    BRAIN_MASK = "{stem}{space}_desc-brain_mask.nii.gz"  # of a subject's anatomy too
    FIELDMAP = "{stem}_desc-preproc_fieldmap.nii.gz"
    T2STAR = "{stem}_T2starmap.nii.gz"
    SLICE_MOTION = "{stem}_desc-slicemotion_timeseries.tsv"
    VOLUME_MOTION = "{stem}_desc-volumemotion_timeseries.tsv"
    CONFOUNDS = "{stem}_desc-confounds_timeseries.tsv"
    COREGISTRATION = "{stem}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    QUALITY = "{stem}_desc-quality_metrics.json"

    # The regions of an atlas. The group (stem task-T) has relations too.
    REGION_SIGNALS = "{stem}{space}_atlas-{atlas}_stat-mean_timeseries.tsv"
    COVERAGE = "{stem}{space}_atlas-{atlas}_stat-coverage_bold.tsv"
    RELATIONS = "{stem}{space}_atlas-{atlas}_stat-{stat}{desc}_relmat.tsv"
    REGIONS = "{stem}{space}_atlas-{atlas}_stat-{stat}_regions.tsv"
    CONNECTIONS = "{stem}{space}_atlas-{atlas}_connections.tsv"

    # Statistics of a run, of a subject (stem sub-X_task-T) or of the group (stem task-T)
    # A session contrast and a term follow the label of the contrast, as in ``contrast-go_within-change_term-age``.
    STATMAP = "{stem}{space}_contrast-{contrast}_stat-{stat}{desc}_statmap.nii.gz"
    CLUSTERS = "{stem}{space}_contrast-{contrast}{desc}_clusters.tsv"
    PEAKS = "{stem}{space}_contrast-{contrast}{desc}_peaks.tsv"
    DESIGN = "{stem}_design.tsv"
    TRIAL_EFFECTS = "{stem}_desc-trials_stat-effect_statmap.nii.gz"
    TRIALS = "{stem}_desc-trials_events.tsv"

    # A subject's anatomy, in sub-X/[ses-Y/]anat/
    T1W = "{stem}{space}_desc-preproc_T1w.nii.gz"
    TISSUES = "{stem}{space}_dseg.nii.gz"
    TISSUE_PROBABILITY = "{stem}{space}_label-{label}_probseg.nii.gz"
    LESION = "{stem}{space}_label-lesion_mask.nii.gz"
    WARP = "{stem}_from-{source}_to-{target}_mode-image_xfm{extension}"

    # Reports
    FIGURE = "{stem}{space}{desc}_figure.webp"  # in sub-X/figures/
    REPORT = "{stem}.html"
    GROUP_QUALITY = "quality.tsv"
    GROUP_COVARIATES = "covariates.tsv"
    GROUP_SUMMARY = "summary.json"

    @property
    def is_analysis(self) -> bool:
        """Whether each analysis of a run has its own."""
        of_regions = (Output.REGION_SIGNALS, Output.COVERAGE, Output.RELATIONS, Output.REGIONS)
        of_contrasts = (Output.STATMAP, Output.CLUSTERS, Output.PEAKS, Output.DESIGN)
        return self in (
            Output.DENOISED,
            Output.QUALITY,
            *of_regions,
            *of_contrasts,
            Output.TRIAL_EFFECTS,
            Output.TRIALS,
        )

    def file_name(
        self, stem: str = "", space: str | None = None, desc: str | None = None, **fields: str
    ) -> str:
        """The name, with no ``space-`` entity for the source's own grid (``None`` or ``"native"``)."""
        space_entity = "" if space in (None, "native") else f"_space-{space}"
        return self.value.format(
            stem=stem, space=space_entity, desc=f"_desc-{desc}" if desc else "", **fields
        )


def stage_of_analysis(name: str | None) -> str:
    return f"{ANALYSE} {name}" if name else ANALYSE


def anatomy_folder(stem: str) -> Path:
    """``sub-X/[ses-Y/]anat``"""
    return Path(*(part for part in stem.split("_") if part.startswith(("sub-", "ses-"))), "anat")


def anatomy_path(output_dir: Path, stem: str, output: Output, **fields: str) -> Path:
    return output_dir / anatomy_folder(stem) / output.file_name(stem, **fields)


def sidecar_of(path: Path) -> Path:
    """The JSON file that describes an image, table or transform."""
    return path.with_name(path.name.partition(".")[0] + ".json")


def entities_of(name: str) -> dict[str, str]:
    """The key-value pairs in a file's name or stem."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    return {key: value for key, dash, value in pairs if dash}


def space_of(name: str) -> str:
    """All that a file's name says of its template: NAME[_cohort-C][_res-N]."""
    entities = entities_of(name)
    return "_".join(
        [
            entities.get("space", "native"),
            *(f"{key}-{entities[key]}" for key in ("cohort", "res") if key in entities),
        ]
    )


def warp_name(space: str) -> str:
    """A template's name in that of a transform, which serves all its resolutions: NAME[+C]."""
    return space.partition("_res-")[0].replace("_cohort-", "+")
