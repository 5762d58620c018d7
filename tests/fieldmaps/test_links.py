"""Which field map a run gets, and what it is told when it gets none."""

import pytest

from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.run import inputs
from tests.datasets import BOLD, add_run, make_dataset, only_run, plan_for, write
from tests.fieldmaps import scans
from tests.fieldmaps.scans import ECHO_TIMES, LINK, RUN, add, add_epi, add_phasediff

SIDECAR = BOLD.replace(".nii.gz", ".json")


@pytest.fixture
def root(tmp_path):
    return make_dataset(tmp_path, sidecar=RUN)


def warned(run, *words):
    return any(all(word in warning.text for word in words) for warning in run.warnings)


@pytest.mark.parametrize(
    "entry", [f"bids::{BOLD}", BOLD, BOLD.removeprefix("sub-01/"), [BOLD.removesuffix(".gz")]]
)
def test_intended_for_in_any_spelling_links_the_run(root, entry):
    add_phasediff(root, {"IntendedFor": entry})
    run = only_run(root)
    assert [path.name for path in run.fieldmap.images] == [
        "sub-01_phasediff.nii.gz",
        "sub-01_magnitude1.nii.gz",
    ]
    assert not warned(run, "IntendedFor")


def test_the_source_wins_then_the_nearest_shim_then_the_kind(root):
    add_epi(root, "AP", "j-"), add_epi(root, "PA", "j")
    add_phasediff(root, LINK | {"B0FieldIdentifier": "gre", "ShimSetting": [1, 2, 3]})
    assert (only_run(root).fieldmap.kind, only_run(root).fieldmap.alternatives) == ("pepolar", 1)
    for hint in ({"ShimSetting": [1, 2, 4]}, {"B0FieldSource": "gre"}):
        write(root / SIDECAR, RUN | hint)
        assert only_run(root).fieldmap.kind == "phasediff"


def test_an_identifier_that_every_session_uses_gives_each_its_own(tmp_path):
    make_dataset(tmp_path, subjects=())
    for session in "ab":
        start = f"sub-01/ses-{session}/{{}}/sub-01_ses-{session}"
        add_run(
            tmp_path, start.format("func") + "_task-tap_bold.nii.gz", sidecar=RUN | {"B0FieldSource": "x"}
        )
        for label, direction in (("AP", "j-"), ("PA", "j")):
            add_epi(tmp_path, label, direction, {"B0FieldIdentifier": "x"}, folder=start.format("fmap"))
    (run,) = plan_for(tmp_path, Selection(sessions=("b",))).runs
    assert ["ses-b" in path.name for path in run.fieldmap.images] == [True, True]


def test_opposite_sbrefs_are_preferred_to_their_runs(root):
    link = {"B0FieldIdentifier": "x", "B0FieldSource": "x"}
    write(root / SIDECAR, RUN | link)
    for name, direction in (("task-tap", "j-"), ("task-tap_dir-PA", "j")):
        add(
            root,
            f"{name}_sbref",
            scans.HEAD,
            RUN | link | {"PhaseEncodingDirection": direction},
            folder="sub-01/func/sub-01",
        )
    assert ["sbref" in path.name for path in only_run(root).fieldmap.images] == [True, True]


@pytest.mark.parametrize(
    ("link", "own", "words"),
    [
        ({}, {}, ["none is linked"]),
        (
            {"IntendedFor": "func/sub-01_task-old_bold.nii.gz"},
            {},
            ["IntendedFor", "task-old", "does not exist"],
        ),
        ({}, {"B0FieldSource": "typo"}, ["'typo'", "B0FieldIdentifier"]),
        (LINK, {"PhaseEncodingDirection": None}, ["no PhaseEncodingDirection"]),
        (LINK, {"PhaseEncodingDirection": "AP"}, ["PhaseEncodingDirection 'AP'"]),
        (LINK, {"PhaseEncodingDirection": "k"}, ["PhaseEncodingDirection", "slice axis"]),
        (LINK, {"TotalReadoutTime": None}, ["neither TotalReadoutTime"]),
    ],
)
def test_a_field_map_that_cannot_be_used_is_never_skipped_in_silence(root, link, own, words):
    add_phasediff(root, link)
    write(root / SIDECAR, RUN | own)
    run = only_run(root)
    assert run.fieldmap is None and warned(run, *words)
    assert not warned(only_run(root, ignore=("fieldmaps",)), *words)


@pytest.mark.parametrize("direction", ["j", "j-"])
def test_a_pair_with_one_direction_is_not_used(root, direction):
    add_epi(root, "AP", direction), add_epi(root, "PA", direction)
    run = only_run(root)
    assert run.fieldmap is None and warned(run, "opposite", "PhaseEncodingDirection")


@pytest.mark.parametrize(
    ("keys", "expected_s", "estimated"),
    [
        ({"EffectiveEchoSpacing": 0.001}, 0.023, False),
        ({"EffectiveEchoSpacing": 0.001, "ReconMatrixPE": 41, "EstimatedTotalReadoutTime": 0.1}, 0.04, False),
        ({"EstimatedTotalReadoutTime": 0.028}, 0.028, True),
        ({"EstimatedEffectiveEchoSpacing": 0.001}, 0.023, True),
    ],
)
def test_the_readout_time_comes_from_the_best_key_there_is(root, keys, expected_s, estimated):
    add_phasediff(root)
    write(root / SIDECAR, RUN | {"TotalReadoutTime": None} | keys)
    run = only_run(root)
    assert run.acquisition.phase_encoding.voxels_per_hz == pytest.approx(-expected_s)
    assert warned(run, "Estimated") == estimated


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("magnitude1.nii.gz", None, "no _magnitude1"),
        ("magnitude1.nii.gz", scans.HEAD[1:], "not on the grid"),
        ("phasediff.json", LINK, "EchoTime1 and EchoTime2"),
        ("phasediff.json", LINK | {key: 1000 * value for key, value in ECHO_TIMES.items()}, "in seconds"),
        ("phasediff.json", "{,}", "not valid JSON"),
    ],
    ids=["missing", "other grid", "no echo times", "milliseconds", "bad JSON"],
)
def test_a_broken_field_map_is_refused_and_its_run_goes_ahead(root, name, content, words):
    add_phasediff(root)
    path = root / f"sub-01/fmap/sub-01_{name}"
    path.unlink() if content is None else write(path, content)
    plan = plan_for(root)
    assert words in plan.refused[0].message
    assert plan.runs[0].fieldmap is None and warned(plan.runs[0], "corrected without it", words)


def test_a_changed_field_map_makes_the_run_out_of_date(root):
    def mark():
        return inputs.of_fit(only_run(root), Settings(), Digests(root, remember=False))[inputs.FIELDMAP]

    marks = [mark()]
    add_phasediff(root)
    marks.append(mark())
    write(root / "sub-01/fmap/sub-01_phasediff.json", LINK | ECHO_TIMES | {"EchoTime2": 0.012})
    assert len({*marks, mark()}) == 3


@pytest.mark.parametrize(
    "other", ["fmap/sub-01_dir-PA_m0scan", "dwi/sub-01_dir-PA_dwi", "dwi/sub-01_dir-PA_sbref"]
)
def test_half_of_a_pair_may_be_a_perfusion_or_diffusion_image(tmp_path, other):
    root, named = scans.study(tmp_path, RUN | {"B0FieldSource": "b"}), {"B0FieldIdentifier": "b"}
    scans.add_epi(root, "AP", "j-", named)
    start, _, ending = other.partition("_")
    scans.add(
        root, ending, scans.HEAD, RUN | {"PhaseEncodingDirection": "j"} | named, folder=f"sub-01/{start}"
    )
    assert [path.name for path in only_run(root).fieldmap.images] == [
        "sub-01_dir-AP_epi.nii.gz",
        f"sub-01_{ending}.nii.gz",
    ]


def test_a_lone_epi_is_paired_with_an_sbref_that_it_is_intended_for(tmp_path):
    root, start = scans.study(tmp_path), "func/sub-01_task-tap"
    scans.add(root, "sbref", scans.HEAD, RUN, folder=f"sub-01/{start}")
    scans.add_epi(root, "PA", "j", {"IntendedFor": [f"{start}_bold.nii.gz", f"{start}_sbref.nii.gz"]})
    source = only_run(root).fieldmap
    assert (source.images[0].name, source.same_contrast) == ("sub-01_task-tap_sbref.nii.gz", False)
