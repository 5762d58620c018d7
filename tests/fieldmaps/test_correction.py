"""Field maps of every kind, from their files to the undistorted series."""

import json
import re
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from hmt_bids.bids.raw.fieldmap_scans import load_fieldmap
from hmt_bids.bids.raw.series import load_series
from hmt_bids.cli.app import main
from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.errors import FieldmapError
from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points, matrix_from_pose
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.fieldmap import laplacian
from hmt_bids.fieldmaps.impostors import has_both_directions
from hmt_bids.fieldmaps.phase import from_hertz, in_radians
from hmt_bids.model.distortion import Distortion
from hmt_bids.pipeline.distortion import objection_of_t1w, place_fieldmap
from hmt_bids.registration.coregistration import Coregistration
from tests import blobs
from tests.datasets import BOLD, add_run, make_image, only_run, write
from tests.fieldmaps import scans
from tests.fieldmaps.scans import HEAD, INSIDE, LINK, POINTS, RUN, add, add_epi, add_phasediff, noisy, rms
from tests.model.test_field_change import scan
from tests.report.browser import look_at

STEM = BOLD.removesuffix("_bold.nii.gz")
FIELD = scans.field_hz(POINTS)
UNCORRECTED = rms((scans.distorted("j-") - HEAD)[INSIDE])
ELSEWHERE = matrix_from_pose(np.array([3, -2, 2, 3, -2, 4]) * MM_AND_DEGREE, np.zeros(3))
OTHER_GRID = (
    (50, 56, 28),
    matrix_from_pose(np.array([0, 0, 0, 0.1, 0, 0.03]), np.zeros(3))
    @ nib.affines.from_matvec(np.diag([-3.0, 3, 3.5]), [73, -82, -47]),
)


def run(root, *flags, code=0):
    assert main([root / "bids", root / "out", "participant", "--motion-only", *flags]) == code
    return json.loads((root / f"out/{STEM}_desc-quality_metrics.json").read_text())


def image(root, ending):
    return nib.load(root / f"out/{STEM}_{ending}.nii.gz")


def pair(root):
    add_epi(root, "AP", "j-"), add_epi(root, "PA", "j")


def pair_of_series_elsewhere(root):
    """On another grid, with other readout times, and with the head moved before and between them."""
    between = matrix_from_pose(np.array([0.8, 0, -0.6, 0.7, 0.5, -0.8]) * MM_AND_DEGREE, np.zeros(3))
    for label, direction, readout_s, pose in (
        ("AP", "j-", 0.05, ELSEWHERE),
        ("PA", "j", 0.04, ELSEWHERE @ between),
    ):
        data = scans.distorted(direction, readout_s, *OTHER_GRID, pose)
        sidecar = {"PhaseEncodingDirection": direction, "EffectiveEchoSpacing": readout_s / 55} | LINK
        add(root, f"dir-{label}_epi", noisy(np.stack([data] * 3, axis=3)), sidecar, OTHER_GRID[1])


def pair_across(root):
    add_epi(root, "RL", "i-"), add_epi(root, "LR", "i")


def one_opposite(root):
    add_epi(root, "PA", "j")


def two_runs(root):
    link = {"B0FieldIdentifier": "both", "B0FieldSource": "both"}
    write(root / f"{STEM}_bold.json", RUN | link)
    other = make_image(scans.series("j", 1), blobs.AFFINE)
    add_run(root, BOLD.replace("tap", "tap_dir-PA"), other, RUN | link | {"PhaseEncodingDirection": "j"})


def unsigned_phasediff_elsewhere(root):
    points = grid_points(OTHER_GRID[0], ELSEWHERE @ OTHER_GRID[1])
    add(
        root,
        "phasediff",
        np.floor(scans.phase(0.01, points) * 2048 / np.pi + 2048),
        scans.ECHO_TIMES | LINK,
        OTHER_GRID[1],
    )
    add(root, "magnitude1", noisy(np.stack([blobs.head(points)] * 2, axis=3)), affine=OTHER_GRID[1])


def phases(root):
    for echo, time_s in enumerate(scans.ECHO_TIMES.values(), 1):
        add(root, f"phase{echo}", scans.phase(time_s), {"EchoTime": time_s, "Units": "rad"} | LINK)
        add(root, f"magnitude{echo}", noisy(HEAD))


def direct(units, per_hz):
    def add_files(root):
        add(root, "fieldmap", FIELD * per_hz * (HEAD > 100), {"Units": units} | LINK)
        add(root, "magnitude", noisy(HEAD))

    return pytest.param(add_files, "fieldmap", 1, id=units)


@pytest.mark.parametrize(
    ("add_files", "kind", "most_hz"),
    [
        (pair, "pepolar", 1),
        (pair_of_series_elsewhere, "pepolar", 2.5),
        (pair_across, "pepolar", 1),
        (one_opposite, "pepolar", 5),
        (two_runs, "pepolar", 1),
        (add_phasediff, "phasediff", 1),
        (unsigned_phasediff_elsewhere, "phasediff", 1),
        (phases, "phases", 1),
        direct("Hz", 1),
        direct("rad/s", 2 * np.pi),
        direct("T", 1 / 42.58e6),
    ],
)
def test_each_kind_gives_the_field_and_the_undistorted_head(tmp_path, add_files, kind, most_hz):
    add_files(scans.study(tmp_path / "bids"))
    quality = run(tmp_path)
    assert quality["distortion_correction"] == kind
    assert [warning for warning in quality["warnings"] if "SliceTiming" not in warning] == []
    assert (
        rms((image(tmp_path, "desc-preproc_fieldmap").get_fdata() - FIELD)[INSIDE])
        < most_hz
        < FIELD[INSIDE].std() / 3
    )
    for ending in ("desc-hmc_boldref", "desc-preproc_bold"):
        errors = (image(tmp_path, ending).get_fdata().T - HEAD.T).T[INSIDE]
        assert rms(errors) < (0.1 + most_hz / 12) * UNCORRECTED


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    root = tmp_path_factory.mktemp("plain")
    pair(scans.study(root / "bids"))
    run(root)
    return root


@settings(max_examples=3)
@given(st.permutations(range(3)), st.tuples(*3 * [st.sampled_from([1, -1])]))
@example([1, 0, 2], (1, -1, 1))
def test_any_storage_order_gives_the_same_result(plain, tmp_path_factory, axes, signs):
    root, orientation = tmp_path_factory.mktemp("stored"), np.column_stack([axes, signs])
    for path in (plain / "bids").rglob("*.*"):
        content = (
            nib.load(path).as_reoriented(orientation)
            if path.suffix == ".gz"
            else json.loads(path.read_text())
        )
        if isinstance(content, dict) and "PhaseEncodingDirection" in content:
            backward = content["PhaseEncodingDirection"].endswith("-") != (signs[1] < 0)
            content |= {
                "PhaseEncodingDirection": "ijk"[axes[1]] + "-" * backward,
                "SliceEncodingDirection": "ijk"[axes[2]],
            }
        write(root / path.relative_to(plain), content)
    run(root)
    for ending in ("desc-preproc_fieldmap", "desc-preproc_bold"):
        np.testing.assert_allclose(
            image(root, ending).dataobj, image(plain, ending).as_reoriented(orientation).dataobj, atol=0.05
        )


def test_the_other_polarity_gives_the_same_head_and_every_echo_is_corrected(tmp_path):
    root = scans.make_dataset(tmp_path / "bids", subjects=())
    for echo in (1, 2):
        sidecar = RUN | {"PhaseEncodingDirection": "j", "EchoTime": 0.02 * echo, "B0FieldSource": ["gre"]}
        add_run(
            root,
            f"{STEM}_echo-{echo}_bold.nii.gz",
            make_image(scans.series("j") / echo, blobs.AFFINE),
            sidecar,
        )
    add_phasediff(root, {"B0FieldIdentifier": "gre"})
    run(tmp_path)
    for echo in (1, 2):
        assert (
            rms((echo * image(tmp_path, f"echo-{echo}_desc-preproc_bold").get_fdata()[..., 2] - HEAD)[INSIDE])
            < 0.18 * UNCORRECTED
        )


def assert_uncorrected(root, quality):
    assert quality["distortion_correction"] is None
    assert not list(root.glob("out/sub-*/**/*fieldmap*"))
    assert rms((image(root, "desc-hmc_boldref").get_fdata() - scans.distorted("j-"))[INSIDE]) < 5


@pytest.mark.parametrize("add_files", [pair, add_phasediff])
def test_a_wrong_polarity_is_noticed_and_not_applied(tmp_path, add_files):
    add_files(scans.study(tmp_path / "bids", RUN | {"PhaseEncodingDirection": "j"}))
    quality = run(tmp_path)
    assert_uncorrected(tmp_path, quality)
    assert "polarity is wrong" in quality["doubts"][-1]


def test_ignoring_field_maps_sets_aside_what_an_earlier_pass_made_of_them(tmp_path):
    add_phasediff(scans.study(tmp_path / "bids"))
    run(tmp_path)
    assert_uncorrected(tmp_path, run(tmp_path, "--ignore", "fieldmaps"))


@pytest.mark.parametrize(
    ("ending", "data", "cause"),
    [
        ("phasediff", None, "truncated"),
        ("phasediff", np.random.default_rng(0).uniform(-4096, 4096, blobs.SHAPE), "phase is noise"),
        ("phasediff", np.full(blobs.SHAPE, np.nan), "constant"),
        ("magnitude1", np.zeros(blobs.SHAPE), "shows no head"),
    ],
    ids=["truncated", "noise", "not finite", "no magnitude"],
)
def test_a_broken_field_map_fails_the_command_every_time_but_not_the_run(tmp_path, ending, data, cause):
    add_phasediff(scans.study(tmp_path / "bids"))
    path = tmp_path / f"bids/sub-01/fmap/sub-01_{ending}.nii.gz"
    write(
        path, path.read_bytes()[:2000] if data is None else make_image(data.astype(np.float32), blobs.AFFINE)
    )
    for _ in range(2):
        quality = run(tmp_path, code=65)
        assert_uncorrected(tmp_path, quality)
        assert "corrected without it" in quality["doubts"][-1] and cause in quality["doubts"][-1]


@given(st.sampled_from([2 * np.pi, 360, 4096, 8192, 2000 * np.pi, 65536]), st.booleans(), st.integers(0, 99))
def test_phase_in_any_units_becomes_radians(turn, unsigned, seed):
    turns = np.random.default_rng(seed).uniform(0.02, 0.98, 500) - 0.5 * (not unsigned)
    np.testing.assert_allclose(in_radians(turns * turn), 2 * np.pi * turns, rtol=1e-5)


def placed(tmp_path, sidecar=(), field=FIELD, magnitude=HEAD, **keys):
    root = scans.study(tmp_path, RUN | dict(sidecar))
    add(root, "fieldmap", field, {"Units": "Hz"} | LINK | keys)
    add(root, "magnitude", noisy(magnitude))
    planned = only_run(root)
    return place_fieldmap(load_fieldmap(planned.fieldmap), load_series(planned)[0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sidecar": {"TotalReadoutTime": 3 * RUN["TotalReadoutTime"]}}, "too strong.*TotalReadoutTime"),
        ({"Units": "rad/s"}, "too weak.*Units"),
        ({"sidecar": {"PhaseEncodingDirection": "i"}}, "other axis"),
        (
            {
                "field": FIELD + 5 * np.indices(FIELD.shape)[1] - 100,
                "sidecar": {"ShimSetting": [1]},
                "ShimSetting": [9],
            },
            "ShimSetting differs",
        ),
    ],
)
def test_a_field_map_that_does_harm_or_nothing_is_withheld_with_its_likely_cause(tmp_path, changes, words):
    found, (note,) = placed(tmp_path, **changes)
    assert found is None and re.search(f"was not applied: .*{words}", note.text)


def test_a_pair_that_is_not_opposite_is_withheld_and_a_flat_map_warned_of(tmp_path):
    root = scans.study(tmp_path / "pair")
    add_epi(root, "AP", "j-")
    add(root, "dir-PA_epi", noisy(scans.distorted("j-"), 7), RUN | {"PhaseEncodingDirection": "j"} | LINK)
    planned = only_run(root)
    found, (note,) = place_fieldmap(load_fieldmap(planned.fieldmap), load_series(planned)[0])
    assert found is None and "probably not opposite" in note.text
    assert "varies by only 0.0 Hz" in placed(tmp_path / "flat", field=FIELD / 1000)[1][0].text


def test_a_lone_epi_of_another_contrast_that_is_not_opposite_to_the_run_is_withheld(tmp_path):
    root, image = scans.study(tmp_path), scans.distorted("j-")
    other_contrast = np.sqrt(image.clip(0) * image.max())
    add(root, "dir-PA_epi", noisy(other_contrast, 7), RUN | {"PhaseEncodingDirection": "j"} | LINK)
    planned = only_run(root)
    found, (note,) = place_fieldmap(load_fieldmap(planned.fieldmap), load_series(planned)[0])
    assert found is None and re.search("explains only .* probably not opposite", note.text)


def test_a_magnitude_under_the_name_of_a_field_is_refused(tmp_path):
    with pytest.raises(FieldmapError, match="holds no phase or field"):
        placed(tmp_path, field=HEAD / 10)


def test_a_map_in_hertz_that_wraps_is_unwrapped():
    magnitude, turn = Volume(HEAD, blobs.AFFINE), 0.5 * np.ptp(FIELD[HEAD > 500])
    whole = FIELD - np.median(FIELD[HEAD > 500])
    found, expected = (
        from_hertz(each, magnitude).hz.data for each in ((whole + turn / 2) % turn - turn / 2, whole)
    )
    np.testing.assert_allclose(found[HEAD > 500], expected[HEAD > 500], atol=0.5)


def test_volumes_of_both_directions_are_told_from_a_moved_or_brighter_one():
    up, down = (
        Distortion(Volume(FIELD, blobs.AFFINE), PhaseEncoding(1, sign, 0.03)).unwarp(HEAD) for sign in (1, -1)
    )
    for other, mixed in ((down, True), (1.5 * up, False), (np.roll(up, (1, 1), (0, 2)), False)):
        assert has_both_directions(np.stack([up, other, up], axis=3), 1) == mixed


@pytest.mark.parametrize(
    ("after", "shown", "words"),
    [(0.9, 0, "less like the T1w"), (1.0, 9, "next to nothing"), (1.0, 1, None), (1.1, 9, None)],
)
def test_the_t1w_objects_to_harm_and_to_a_correction_of_nothing(after, shown, words):
    ours, theirs = (
        Distortion(Volume(size * FIELD, blobs.AFFINE), PhaseEncoding(1, 1, 0.03)) for size in (1, shown)
    )
    before, found = (Coregistration(np.eye(4), 0.7, each) for each in (1.0, after))
    reason = objection_of_t1w(ours, before, found, lambda: SimpleNamespace(distortion=theirs))
    assert words in reason if words else reason is None


def test_the_report_shows_the_field_and_what_each_part_gained(tmp_path):
    moving = scan()[0]
    sidecar = RUN | {"RepetitionTime": 1.5, "SliceTiming": list(moving.acquisition.slice_offsets_s)}
    root = scans.make_dataset(tmp_path / "bids", image=make_image(moving.data, blobs.AFFINE), sidecar=sidecar)
    add(root, "fieldmap", FIELD / 8, {"Units": "Hz"} | LINK)
    add(root, "magnitude", noisy(HEAD))
    assert main([root, tmp_path / "out", "participant"]) == 0
    page = look_at(tmp_path / "out/sub-01.html")
    assert {"Distortion", "What changes with the pose"} <= set(page["headings"])
    assert len(page["image_widths"]) == 8
    assert "The head's own field" in page["text"] and "directly measured field map" in page["text"]


@given(st.tuples(*3 * [st.integers(1, 6)]), st.integers(0, 99))
def test_the_laplacian_is_scipys(shape, seed):
    values = np.random.default_rng(seed).normal(size=shape)
    np.testing.assert_allclose(
        laplacian(values, np.full(3, 2.0)), -ndimage.laplace(values, mode="nearest") / 4, atol=1e-5
    )
