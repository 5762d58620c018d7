"""A methods paragraph that says what was really done, from the quality files and sidecars."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.confounds.run_quality import Quality
from hmt_bids.core.settings import SPACES, STANDARD_SPACE
from hmt_bids.report.references import cited_in

_PAPER = "Chen, Mittelman, Kim, Meyer and Hero (2016)"

Details = Mapping[str, Any]


@dataclass(frozen=True)
class Methods:
    paragraph: str

    @property
    def references(self) -> list[str]:
        return cited_in(self.paragraph)


def of_subject(runs: Sequence[FinishedRun], combined: bool) -> Methods:
    return Methods(
        " ".join([*of_runs(runs), *["Runs of one task were combined by fixed effects."] * combined])
    )


def of_runs(runs: Sequence[FinishedRun]) -> list[str]:
    """Sentences that are true of them all. One that holds for only some says for how many."""
    steps: list[Callable[[Quality], list[str]]] = [
        _tracking,
        _reconstruction,
        _distortion,
        _anatomy,
        _denoising,
    ]
    said = [[step(run.quality) for run in runs] for step in steps]
    said.append([_statistics(run.quality, model) for run in runs if (model := _model_of(run))])
    return [
        sentence
        if count == len(runs)
        else f"In {count} of {len(runs)} runs, {sentence[0].lower()}{sentence[1:]}"
        for of_step in said
        for sentence, count in Counter(sentence for own in of_step for sentence in own).items()
    ]


def _model_of(run: FinishedRun) -> Details | None:
    """The sidecar of any of its contrasts."""
    tables = sorted(run.folder.glob(Output.CLUSTERS.file_name(run.stem, contrast="*")))
    sidecars = (read_json(sidecar_of(path)) for path in tables if "desc" not in entities_of(path.name))
    return next((sidecar for sidecar in sidecars if "Seed" not in sidecar), None)


def _tracking(quality: Quality) -> list[str]:
    settings, method = quality.processing.settings, quality.method
    similarity = {"mi": "mutual information", "nmi": "normalised mutual information"}[settings.similarity]
    opening = (
        f"Functional data were processed with hmt-bids {quality.processing.version}, which builds "
        f"on the head motion tracking of {_PAPER}."
    )
    if method == "none":
        return [opening, "Head motion was not corrected."]
    if method == "v2v":
        how = f"for each volume, by rigid registration to the T1-weighted image with {similarity}."
    elif quality.correction_level == "volume":
        how = "for each volume, by rigid registration to a reference image made from the run itself."
        if quality.evidence:
            how = f"{how[:-1]}, since a fit for each slice did not predict held-out pixels better."
    elif method == "s2v":
        how = f"for each slice, by rigid registration to the T1-weighted image with {similarity}."
    elif method == "hmt":
        how = (
            "for each slice, in the order of acquisition, by a Gaussian particle filter "
            f"({settings.particles or 4000} particles) that matched stacks of slices to the "
            f"T1-weighted image by {similarity}, followed by Nelder-Mead optimisation."
        )
    else:
        how = (
            "for each slice, by rigid registration to a reference image made from the run itself; a particle filter "
            "searched for the head wherever local fitting lost it, and the reference and all poses were then "
            "refined together, forward and backward in time, under a smoothness prior learnt from the data."
        )
    sentences = [opening, f"Head motion was estimated {how}"]
    if quality.slice_timing_source == "inferred" and quality.likeliest_slice_order:
        sentences.append(
            f"The slice order ({quality.likeliest_slice_order['order']}) was inferred from the motion."
        )
    if quality.breathing_rate_per_min:
        sentences.append(
            "Each run's own band of breathing was filtered out of the motion by which it was judged."
        )
    return sentences


def _reconstruction(quality: Quality) -> list[str]:
    processing, echoes = quality.processing, quality.acquisition.echoes
    timing = "without slice-time correction"
    if processing.slice_time_corrected:
        timing = f"with slice-time correction to {processing.settings.slice_time_ref:g} of the acquisition"
    sentences = [f"Each volume was reconstructed from the acquired slices in one resampling step, {timing}."]
    if quality.spin_history_strength:
        learnt = (quality.slice_profile or {}).get("source") == "learnt"
        profile = ", with a slice profile learnt from the run" * learnt
        sentences.append(f"Spin-history effects were predicted from the motion{profile}, and corrected.")
    if quality.stand_in_fraction:
        sentences.append(
            "Stripes in slices that stayed damaged were interpolated from the volumes around them."
        )
    if quality.method == "hmt-refined":
        sentences.append(
            "Where the run showed it, the effect of moving through the coils' receive field was removed."
        )
    if echoes > 1:
        sentences.append(
            f"Motion was estimated on the echo nearest 30 ms, and applied to all {echoes} echoes."
        )
    if quality.tsnr_combined:
        sentences.append("The corrected echoes were combined with weights from T2* (Posse et al., 1999).")
    if quality.dummy_scans:
        sentences.append(
            "Volumes before the steady state were left out of the reference image and statistics."
        )
    if quality.damage["empty_volumes"]:
        sentences.append("Volumes that were empty, repeated or garbled were left out of every step.")
    return sentences


def _distortion(quality: Quality) -> list[str]:
    sources = {
        "pepolar": "two images of opposite phase encoding",
        "phasediff": "a phase-difference map, unwrapped with scikit-image",
        "phases": "the phase of two echoes, unwrapped with scikit-image",
        "fieldmap": "a directly measured field map",
        "t1w": "the T1-weighted image under a dipole model of the head's field, cross-validated on held-out tissue",
    }
    sentences = ["Static susceptibility distortion was not corrected."]
    if kind := quality.distortion_correction:
        sentences = [
            f"Susceptibility distortion was estimated from {sources[kind]}, and corrected in the same resampling "
            "step, with Jacobian modulation."
        ]
    if quality.field_change:
        sentences.append(
            "The change of distortion and dropout with the head's pose was learnt from the run, "
            "cross-validated between its halves, and corrected for each slice."
        )
    return sentences


def _denoising(quality: Quality) -> list[str]:
    settings = quality.processing.settings
    if not settings.denoises:
        return []
    besides = {
        "wm_csf": ", the mean signals of white matter and CSF",
        "compcor": ", up to five aCompCor components",
        "global_signal": ", the global signal",
    }.get(settings.strategy, "")
    cosines = "Cosines of 128 s or more"
    if band := settings.band_pass:
        cosines = f"In one fit, cosines outside the band of {band[0] or 1 / 128:.3g} to {band[1]:g} Hz"
    sentences = [
        f"For denoising, volumes that stayed disturbed after correction were censored. {cosines}{besides} "
        "and the main time courses of any artefact that was left were regressed out."
    ]
    if settings.atlases:
        atlases = " and ".join(name for name, _ in settings.atlases)
        sentences.append(
            f"Connectivity was Pearson's correlation between the mean signals of those regions of {atlases} that "
            "were in view."
        )
    if settings.seeds:
        sentences.append(
            f"Each seed's mean signal was correlated with every voxel's, after smoothing by "
            f"{settings.smoothing_fwhm:g} mm FWHM. The variance of Fisher's z allowed for autocorrelation, "
            "by Bartlett's formula."
        )
    return sentences


def _anatomy(quality: Quality) -> list[str]:
    if quality.coregistration_fit is None:
        return []
    others = [
        space.partition("_")[0] for space in quality.processing.settings.output_spaces if space not in SPACES
    ]
    templates = " and to ".join(
        [
            f"the {STANDARD_SPACE} template (Fonov et al., 2011)",
            *(f"TemplateFlow's {name}" for name in dict.fromkeys(others)),
        ]
    )
    return [
        "The T1-weighted image was corrected for intensity bias (N4), skull-stripped, segmented into three "
        f"tissue classes, and registered to {templates} by an affine fit and symmetric-forces demons "
        "(SimpleITK). The functional reference image was registered to it rigidly.",
        *[
            "The lesion was left out of the registration's cost and of the confound masks, and kept its volume."
        ]
        * (quality.lesion_ml is not None),
    ]


def _statistics(quality: Quality, model: Details) -> list[str]:
    fwhm = model["SmoothingFWHM"]
    smoothing = f"after smoothing with a Gaussian of {fwhm:g} mm FWHM" if fwhm else "without smoothing"
    sentences = [
        f"A general linear model was fitted {smoothing}, with {_response(model['HaemodynamicResponse'])}, cosine drift "
        f"terms ({model['HighPassPeriod']:g} s), any motion confounds that the run needed, and AR(1) noise "
        "whose variance was estimated for each volume.",
        *filter(None, [model.get("ArtifactModel")]),
        *(
            f"The events' {name} was a parametric modulator, centred within each condition."
            for name in model.get("Modulators", ())
        ),
        *["Each trial's effect was estimated by least squares separate (Mumford et al., 2012)."]
        * quality.processing.settings.beta_series,
        f"The run's maps were thresholded at a two-sided false discovery rate of {model['Alpha']:g}.",
    ]
    if quality.reliability:
        sentences.append(
            "Reliability was estimated from permutation tests on four disjoint parts of each run, by a "
            "binomial mixture."
        )
    return sentences


def _response(name: str) -> str:
    shape, *more = name.split(" + ")
    derivatives = ("", " and its time derivative", " and its time and dispersion derivatives")[len(more)]
    return f"the {'SPM' if shape == 'spm' else 'Glover'} haemodynamic response{derivatives}"
