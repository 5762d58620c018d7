"""All that decides a run's results, stage by stage. Each stage has the inputs of those before it too."""

from dataclasses import asdict, replace

from hmt_bids import ESTIMATOR_VERSION, __version__
from hmt_bids.bids.derivatives.names import ESTIMATOR, VERSION
from hmt_bids.bids.derivatives.records import Inputs, digest_of, flags
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.templateflow import TemplateFiles
from hmt_bids.core.settings import IGNORED_IN_RESAMPLING, ResampleSettings

NONE = "none"
FIELDMAP = "the field map"
T1W = "the T1w"
ANATOMY = "the anatomy"
READOUT = "the readout time"


def of_anatomy(run: Run, digests: Digests) -> Inputs:
    files = (run.t1w, run.masks.lesion, run.masks.brain, run.masks.to_merged)
    return {ESTIMATOR: ESTIMATOR_VERSION, ANATOMY: digest_of([path and digests.of(path) for path in files])}


def of_template(files: TemplateFiles, digests: Digests) -> Inputs:
    return {
        f"the template {files.space}": digest_of([digests.of(path) for path in (files.image, *files.target)])
    }


def of_fit(run: Run, settings: ResampleSettings, digests: Digests) -> Inputs:
    """Of a sidecar, only what the fit reads counts."""
    echo = run.echoes_by_contrast[0]
    encoding = run.acquisition.phase_encoding
    readout_s = encoding and encoding.readout_s
    acquisition = replace(
        run.acquisition,
        phase_encoding=encoding and replace(encoding, readout_s=None),
        echo_time_s=run.sidecar(echo).hint("EchoTime"),
    )
    return {
        ESTIMATOR: ESTIMATOR_VERSION,
        **flags(asdict(settings.for_fit)),
        "the BOLD image": digests.of(run.bolds[echo]) or NONE,
        "the timing or protocol": digest_of(acquisition, run.storage.axes),
        READOUT: str(readout_s or NONE),
        FIELDMAP: _of_fieldmap(run, digests),
        T1W: (run.t1w and digests.of(run.t1w)) or NONE,
        ANATOMY: of_anatomy(run, digests)[ANATOMY] if run.anatomy else NONE,
    }


def of_resampling(run: Run, settings: ResampleSettings, digests: Digests) -> Inputs:
    """Beyond those of the fit."""
    others = run.echoes_by_contrast[1:]
    echoes = [(digests.of(run.bolds[echo]), run.sidecar(echo).hint("EchoTime")) for echo in others]
    return {
        VERSION: __version__,
        "another echo": digest_of(echoes),
        **flags({"slice_time_ref": settings.slice_time_ref}),
        **{f"--ignore {name}": str(name in settings.ignore) for name in IGNORED_IN_RESAMPLING},
    }


def _of_fieldmap(run: Run, digests: Digests) -> str:
    if not run.fieldmap:
        return NONE
    images = [digests.of(path) for path in run.fieldmap.images]
    return digest_of(replace(run.fieldmap, images=(), alternatives=0), images)
