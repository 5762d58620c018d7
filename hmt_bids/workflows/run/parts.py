"""The parts of a run's results that a command asks for, each with what it depends on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeVar

from hmt_bids.activation.contrasts import Contrast, plan_contrasts
from hmt_bids.bids.derivatives import sidecars
from hmt_bids.bids.derivatives.names import RESAMPLE, stage_of_analysis
from hmt_bids.bids.derivatives.records import Inputs, Part, digest_of, flags
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import AtlasFiles, Run
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.workflows.run import inputs
from hmt_bids.workflows.run.findings import Findings, checks_of_analysis, checks_of_correction

#: An option of the correction's tables and figures, unless they are those of --motion-only.
IN_FULL = "--motion-only"

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class RunParts:
    """Series and maps are keyed by their spaces, and maps first by their contrasts' labels."""

    correction: Part | None = (
        None  # the reference, the mask, the tables of motion and confounds, and the figures
    )
    references: dict[str, Part] = field(default_factory=dict)  # and masks, in other spaces
    series: dict[str, Part] = field(default_factory=dict)
    design: Part | None = None
    trials: Part | None = None
    maps: dict[tuple[str, str], Part] = field(default_factory=dict)
    seeds: dict[tuple[str, str], Part] = field(default_factory=dict)  # their maps, by name and space
    denoised: dict[str, Part] = field(default_factory=dict)
    regions: dict[AtlasFiles, Part] = field(default_factory=dict)
    time_courses: dict[AtlasFiles, Part] = field(default_factory=dict)  # of the regions, around the events
    #: These have no files. They carry what is known before any work, which can change while all else stays.
    checks: tuple[tuple[Part, Findings], ...] = ()

    def from_fit(self) -> Iterator[Part]:
        yield from filter(None, (self.correction, self.design, self.trials))
        for some in (
            self.references,
            self.series,
            self.maps,
            self.seeds,
            self.denoised,
            self.regions,
            self.time_courses,
        ):
            yield from some.values()

    def __iter__(self) -> Iterator[Part]:
        yield from self.from_fit()
        yield from (part for part, _ in self.checks)

    def where(self, keep: Callable[[Part], object]) -> "RunParts":
        def kept(parts: dict[_Key, Part]) -> dict[_Key, Part]:
            return {key: part for key, part in parts.items() if keep(part)}

        return RunParts(
            correction=self.correction if self.correction and keep(self.correction) else None,
            references=kept(self.references),
            series=kept(self.series),
            design=self.design if self.design and keep(self.design) else None,
            trials=self.trials if self.trials and keep(self.trials) else None,
            maps=kept(self.maps),
            seeds=kept(self.seeds),
            denoised=kept(self.denoised),
            regions=kept(self.regions),
            time_courses=kept(self.time_courses),
            checks=tuple((part, findings) for part, findings in self.checks if keep(part)),
        )


def spaces_of(run: Run, settings: Settings) -> list[str]:
    """Those that get a reference, a mask and maps."""
    if not run.anatomy:
        return ["native"]
    in_t1w = ["T1w"] if "T1w" in settings.output_spaces else []
    return ["native", STANDARD_SPACE, *in_t1w, *(files.space for files in run.templates)]


def contrasts_of(run: Run, settings: Settings) -> list[Contrast]:
    return (
        plan_contrasts(run.events.names, settings.contrasts, run.has_requested_task)[0] if run.events else []
    )


def quality_part(basis: Inputs, analysis: str | None) -> Part:
    """The unnamed analysis shares its quality file with the correction."""
    return Part(stage_of_analysis(analysis) if analysis else RESAMPLE, "quality file", basis)


def wanted_parts(
    run: Run, settings: Settings, analysis: str | None, basis: Inputs, digests: Digests
) -> RunParts:
    """``basis`` has the inputs of the fit and of the resampling, which all parts share."""
    spaces = spaces_of(run, settings)
    templates = {files.space: inputs.of_template(files, digests) for files in run.templates}
    in_space = {space: basis | templates.get(space, {}) for space in spaces}
    names = _names(run, settings)
    carried = {"the sidecar": digest_of(sidecars.carried_values(run))}
    # A run without a T1w gets its native series, whatever was asked for.
    series_spaces = [space for space in spaces if space in settings.output_spaces] or ["native"]
    in_full = {} if settings.motion_only else {IN_FULL: "no"}
    findings = checks_of_correction(run, settings, spaces, digests)
    parts = RunParts(
        correction=Part(RESAMPLE, "correction", basis, names | in_full),
        references={
            space: Part(RESAMPLE, f"mask in {space}", in_space[space], names) for space in spaces[1:]
        },
        series={
            space: Part(RESAMPLE, f"series in {space}", in_space[space], names | carried)
            for space in series_spaces
        },
        checks=(
            (Part(RESAMPLE, "checks", basis, {"a warning on the input": digest_of(findings)}), findings),
        ),
    )
    return _with_analysis(parts, run, settings, analysis, in_space, digests)


def _with_analysis(
    parts: RunParts,
    run: Run,
    settings: Settings,
    analysis: str | None,
    in_space: dict[str, Inputs],
    digests: Digests,
) -> RunParts:
    def own(values: Inputs) -> Inputs:
        """One analysis has one model, and outdates no other's."""
        return {f"{name} of {analysis}" if analysis else name: value for name, value in values.items()}

    stage, basis = stage_of_analysis(analysis), in_space["native"]
    denoising = own(flags({"denoise": settings.strategy, "band_pass": settings.band_pass}))
    if settings.denoise:
        denoised = {
            space: Part(stage, f"denoised series in {space}", series.inputs | denoising, series.options)
            for space, series in parts.series.items()
        }
        parts = replace(parts, denoised=denoised)
    if settings.motion_only:
        return parts

    atlases = {files: own({f"the atlas {files.name}": files.digest(digests.of)}) for files in run.atlases}
    regions = {
        files: Part(stage, f"regions of {files.name}", in_space.get(files.space, basis) | denoising | atlas)
        for files, atlas in atlases.items()
    }
    model = own(flags({"hrf": settings.hrf, "smoothing_fwhm": settings.smoothing_fwhm}))
    model |= own(flags({"include": run.is_included}))
    model |= own(flags({"modulators": settings.modulators}))
    model["the events"] = digest_of(run.events and run.events.content)
    for name, values in run.events.modulators.items() if run.events else ():
        model[f"the events' {name}"] = digest_of(values)
    findings = checks_of_analysis(run, settings, digests)
    checks = Part(stage, "checks", basis | model, {"a flag or a warning": digest_of(findings)})
    parts = replace(parts, regions=regions, checks=(*parts.checks, (checks, findings)))

    tables = flags({"min_cluster_size": settings.least_cluster_mm3})
    # Through the anatomy, the atlases name the peaks.
    naming = {name: value for atlas in atlases.values() for name, value in atlas.items() if run.anatomy}
    of_seeds = denoising | naming | own(flags({"smoothing_fwhm": settings.smoothing_fwhm}))
    seeds = {}
    for seed in run.seeds:
        # Under the name of a contrast's, since their files would be the same.
        place = own({f"the contrast {seed.name.lower()}": digest_of(seed.name, seed.points_mm)})
        for space, shared in in_space.items():
            seeds[seed.name, space] = Part(
                stage, f"maps of {seed.name} in {space}", shared | of_seeds | place, tables
            )
    parts = replace(parts, seeds=seeds)
    if not run.events:
        return parts

    permuted = flags({"permutations": settings.permutations})
    maps = {}
    for contrast in contrasts_of(run, settings):
        # Some file systems ignore case.
        weights = own({f"the contrast {contrast.label.lower()}": digest_of(contrast.name, contrast.weights)})
        for space, shared in in_space.items():
            options = tables | permuted if space == "native" else tables
            name = f"maps of {contrast.label} in {space}"
            maps[contrast.label, space] = Part(stage, name, shared | model | naming | weights, options)
    trials = Part(stage, "effects of trials", basis | model) if settings.beta_series else None
    time_courses = {
        files: Part(stage, f"time courses in {files.name}", part.inputs | {"the events": model["the events"]})
        for files, part in regions.items()
        if run.anatomy
    }
    design = Part(stage, "design", basis | model)
    return replace(parts, design=design, trials=trials, maps=maps, time_courses=time_courses)


def _names(run: Run, settings: Settings) -> Inputs:
    """Sidecars have them."""
    images = (*run.bolds, *(run.fieldmap.images if run.fieldmap else ()))
    names = {"a file's name": digest_of([path.name for path in images])}
    if not settings.motion_only:
        names["the T1w's name"] = digest_of(run.t1w and run.t1w.name, run.anatomy)
    return names
