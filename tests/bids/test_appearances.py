"""Volumes and images that are not what they seem."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.series import load_series
from hmt_bids.cli.app import main
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.registration.ghost import strongest_ghost
from tests.datasets import (
    AFFINE,
    SHAPE,
    SIDECAR,
    make_dataset,
    make_image,
    moving_phantom,
    only_run,
    phantom,
    refusal,
    write,
)

_REAL, _IMAGINARY = np.random.default_rng(0).normal(0, 12, (2, *SHAPE, 30))
DATA = np.hypot(phantom()[..., None] + _REAL, _IMAGINARY).astype(np.float32)
NOISE = np.hypot(*np.random.default_rng(1).normal(0, 12, (2, *SHAPE, 40))).astype(np.float32)
EVENTS = "onset\tduration\n6\t10\n30\t10\n"


def loaded(root, image, sidecar=SIDECAR):
    run = only_run(make_dataset(root, image=image, sidecar=sidecar), motion_only=True)
    series, damage = load_series(run)
    return series, " ".join(map(str, (*run.warnings, *damage.notes)))


def test_raw_data_get_no_warning(tmp_path):
    assert loaded(tmp_path, DATA)[1] == ""


@pytest.mark.parametrize("where", [[0], [30] * 3, [4, 4, 17], [30] * 40])
@pytest.mark.parametrize("kind", ["noise", "loud noise", "zero", "constant"])
def test_a_volume_without_signal_is_taken_out_wherever_it_lies(tmp_path, where, kind):
    filler = {"noise": NOISE, "loud noise": 40 * NOISE, "zero": 0 * NOISE, "constant": 0 * NOISE + 700}[kind]
    series, said = loaded(tmp_path, np.insert(DATA, where, filler[..., : len(where)], axis=3))
    np.testing.assert_array_equal(series.data, DATA)
    np.testing.assert_array_equal(
        series.acquisition.volume_onsets_s, 2 * np.flatnonzero(np.insert(np.ones(30), where, 0))
    )
    assert (
        said.startswith("No signal in volume")
        and said.endswith("in their place.")
        and series.dummy_scans == 0
    )


def test_noise_scans_change_no_result_and_reach_the_verdict(tmp_path, capsys):
    def results(name, data):
        root = make_dataset(tmp_path / name, image=data, events=EVENTS)
        assert main([root, root / "out", "participant", "--permutations", "20", "--nprocs", "1"]) == 0
        stem = root / "out/sub-01/func/sub-01_task-tap"
        quality = json.loads(Path(f"{stem}_desc-quality_metrics.json").read_text())
        series, t = (
            nib.load(f"{stem}_{end}.nii.gz").get_fdata()
            for end in ("desc-preproc_bold", "contrast-task_stat-t_statmap")
        )
        return quality, pd.read_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t"), series, t

    clean, table, series, t = results("clean", DATA)
    quality, longer_table, longer_series, same_t = results(
        "noise", np.concatenate([DATA, NOISE[..., :3]], axis=3)
    )
    np.testing.assert_array_equal(longer_series[..., :30], series)
    np.testing.assert_array_equal(same_t, t)
    pd.testing.assert_frame_equal(longer_table[list(table)][:30], table, check_dtype=False)
    assert longer_table.filter(like="no_signal_outlier").sum(axis=1).tolist() == [0] * 30 + [1] * 3
    assert np.isfinite(longer_table[1:]).all(axis=None) and longer_series.shape[3] == 33
    assert quality["tsnr_after"] == clean["tsnr_after"]
    assert (clean["verdict"], quality["verdict"]) == ("good", "check")
    assert "volumes 30-32" in quality["doubts"][0] and "volumes 30-32" in capsys.readouterr().err


@pytest.mark.parametrize("stored_as", [np.int16, np.float32])
def test_values_that_wrapped_are_unwrapped(tmp_path, stored_as):
    unsigned = (DATA * 36).round().astype(np.uint16)
    series, said = loaded(tmp_path, unsigned.view(np.int16).astype(stored_as))
    np.testing.assert_array_equal(series.data, unsigned)
    assert f"overflow: {np.count_nonzero(unsigned > 32767):,} unsigned" in said


PROCESSED = {
    "skull-stripping": DATA * (phantom() > 450)[..., None],
    "smoothing": ndimage.gaussian_filter(DATA, (1, 1, 1, 0)),
    "low-pass": ndimage.gaussian_filter(DATA, (0, 0, 0, 2)),
    "slice-time correction": np.stack(
        [ndimage.shift(DATA[:, :, k], (0, 0, k / 12 - 0.5), mode="nearest") for k in range(12)], axis=2
    ).clip(0),
    "negative": DATA - 15,
    "clipped": DATA.clip(max=850),
    "joins two series": DATA * np.float32([1] * 20 + [1.5] * 10),
    "converted twice": DATA[..., [0, 1, 2, 3, 3, 4, 5, 6]],
}


@pytest.mark.parametrize("sign", PROCESSED)
def test_what_was_done_to_a_series_is_named(tmp_path, sign):
    assert sign in loaded(tmp_path, PROCESSED[sign])[1]


@pytest.mark.parametrize("fields", [{"ImageType": ["ORIGINAL", "M", "MOCO"]}, {"SkullStripped": True}])
def test_a_sidecar_that_tells_of_processing_is_heard(tmp_path, fields):
    assert "processed already" in loaded(tmp_path, DATA, SIDECAR | fields)[1]


def test_slices_that_were_brought_to_one_time_are_not_timed_again(tmp_path):
    series, said = loaded(tmp_path, DATA, SIDECAR | {"SliceTimingCorrected": True})
    assert not series.acquisition.has_slice_times and "already brought to one time" in said


@pytest.mark.parametrize(
    "data", [DATA - DATA.mean(axis=3, keepdims=True), 100 * DATA / DATA.mean(axis=3, keepdims=True), NOISE]
)
def test_a_series_without_anatomy_is_refused(tmp_path, data):
    with pytest.raises(BadDataError, match="shows no head"):
        loaded(tmp_path, data)


def in_unit(data, per_mm, unit):
    image = make_image(data, np.diag([per_mm, per_mm, per_mm, 1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    return image


@pytest.mark.parametrize(("per_mm", "unit"), [(1e-3, "meter"), (1e3, "micron"), (1, "meter")])
def test_every_image_is_read_in_millimetres(tmp_path, per_mm, unit):
    series, said = loaded(tmp_path, in_unit(DATA, per_mm, unit))
    np.testing.assert_allclose(series.affine, AFFINE, rtol=1e-6)
    assert "metres" in said
    volume = load_volume(write(tmp_path / "T1w.nii.gz", in_unit(DATA[..., 0], per_mm, unit)))
    np.testing.assert_allclose(volume.affine, AFFINE, rtol=1e-6)


def test_a_unit_that_the_header_does_not_state_is_named(tmp_path):
    assert "probably metres" in refusal(make_dataset(tmp_path, image=in_unit(moving_phantom(), 1e-3, "mm")))


@pytest.mark.parametrize(
    ("gain", "volumes", "words"),
    [(1.06, np.s_[17:], "+6% at volume 17"), (0.9, np.s_[5:], "-10% at volume 5"), (1.1, np.s_[17:19], None)],
)
def test_a_lasting_step_in_gain_is_named_and_a_brief_one_is_no_step(tmp_path, gain, volumes, words):
    data = DATA.copy()
    data[..., volumes] *= gain
    said = " ".join(
        map(str, load_series(only_run(make_dataset(tmp_path, image=data), motion_only=True))[1].notes)
    )
    assert words in said if words else "steps" not in said


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("EchoTime", 30),
        ("EchoTime", 3e-5),
        ("TotalReadoutTime", 30),
        ("EffectiveEchoSpacing", 0.58),
        ("FlipAngle", 1.4),
        ("MagneticFieldStrength", 30000),
    ],
)
def test_a_number_in_another_unit_is_named_and_not_used(tmp_path, key, value):
    run = only_run(make_dataset(tmp_path, sidecar=SIDECAR | {key: value}), motion_only=True)
    assert key not in run.metadata and [f"{key} is {value:g}" in note.text for note in run.warnings] == [True]


@pytest.mark.parametrize(("share", "offset"), [(0.2, 24), (0.12, 16), (0.0, 24)])
def test_a_ghost_is_measured_and_taken_out(share, offset):
    head = np.pad(phantom((24, 32, 14)), ((12, 12), (8, 8), (0, 0)))
    haunted = np.abs(
        head + share * np.roll(head, offset, 1) + np.random.default_rng(0).normal(0, 10, head.shape)
    )
    ghost = strongest_ghost(Volume(haunted, AFFINE))
    assert ghost.share == pytest.approx(share, abs=0.02)
    assert np.abs(ghost.removed(haunted) - head).mean() < 15


def changed(volumes, change):
    data = DATA.copy()
    data[..., volumes] = change(DATA[..., volumes])
    return data


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda _: DATA[..., 9:10], "repeated exactly in volumes 10-12"),
        (lambda some: some[:, :, [0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 5]], "wrong place in volumes 10-12"),
        (lambda some: some[:, :, [0, 6, 2, 3, 4, 5, 1, 7, 8, 9, 10, 11]], "wrong place in volumes 10-12"),
        (lambda some: 1.4 * some, "brighter or darker than usual in volumes 10-12"),
    ],
)
def test_volumes_that_were_never_scanned_so_are_taken_out(tmp_path, change, words):
    series, said = loaded(tmp_path, changed(slice(10, 13), change))
    np.testing.assert_array_equal(series.data, np.delete(DATA, [10, 11, 12], axis=3))
    assert words in said and series.acquisition.volume_onsets_s[10] == 26


@pytest.mark.parametrize("gain", [0.6, 1.08])
def test_a_step_in_gain_is_scaled_away(tmp_path, gain):
    series, said = loaded(tmp_path, changed(slice(20, None), lambda some: gain * some))
    np.testing.assert_allclose(series.data, DATA, rtol=2e-3)
    assert "at volume 20" in said
