"""Replay a scanner's export under `hmt-check --watch`: how soon does each answer come, and is it the same?

    python -m tests.benchmarks.check EXPORT_DIR ... [--seconds N]

Each series is written in about that time, shuffled within a few files, and every file in two halves. Before it comes
a copy of its start, as an aborted run, if it is DICOM.
"""

import argparse
import hashlib
import io
import json
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pydicom

from hmt_bids.check.folder import Folder
from tests.benchmarks.common import print_header, print_row, tool

_WARM_UP_S, _ABORTED_SHARE = 20, 0.04


def digest(folder):
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}


def aborted_copy(paths):
    if paths[0].suffix.lower() in (".par", ".rec"):
        return {}
    files = sorted(map(pydicom.dcmread, paths), key=lambda file: file.InstanceNumber)
    contents = {}
    for number, file in enumerate(files[: int(_ABORTED_SHARE * len(files)) + 1]):
        file.SeriesNumber, file.SeriesInstanceUID = 900 + file.SeriesNumber, f"1.2.{file.SeriesNumber}"
        file.save_as(content := io.BytesIO())
        contents[Path(f"aborted_{file.SeriesNumber}_{number}")] = content.getvalue()
    return contents


def write_slowly(contents, folder, seconds):
    names = list(contents)
    for place in np.argsort(np.arange(len(names)) + np.random.default_rng(0).uniform(0, 6, len(names))):
        path, content = folder / names[place], contents[names[place]]
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb", buffering=0) as file:
            file.write(content[: len(content) // 2])
            time.sleep(seconds / len(names))
            file.write(content[len(content) // 2 :])


def replay(export, folder, seconds):
    before = digest(export)
    at_once = json.loads(subprocess.check_output([tool("hmt-check"), export, "--json"]))
    expected = {run["name"]: run for run in at_once["runs"]}
    with subprocess.Popen(
        [tool("hmt-check"), folder, "--watch", "--json"], stdout=subprocess.PIPE
    ) as watcher:
        time.sleep(_WARM_UP_S)
        for series in Folder(export).look():
            paths = sorted(series.files)
            if not series.passed_over:
                write_slowly(aborted_copy(paths), folder, 1)
            write_slowly({path.relative_to(export): path.read_bytes() for path in paths}, folder, seconds)
            if series.passed_over:
                continue
            start = time.perf_counter()
            answers = ({run["name"]: run for run in json.loads(line)["runs"]} for line in watcher.stdout)
            runs = next(each for each in answers if series.name in each)
            run, waited_s = runs[series.name], time.perf_counter() - start
            aborted = sum("too_short" in each["causes"] for each in runs.values())
            minutes = f"{run['usable_minutes']:.2f} of {run['minutes']:.2f}"
            same = run == expected[series.name]
            print_row(
                export.name, series.name, minutes, f"{waited_s:.1f}", same, aborted, digest(export) == before
            )
        watcher.send_signal(signal.SIGTERM)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("exports", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=10)
    arguments = parser.parse_args()
    print_header(
        "export", "run", "usable minutes", "seconds", "as at once", "aborted so far", "folder unchanged"
    )
    for export in arguments.exports:
        with tempfile.TemporaryDirectory() as folder:
            replay(export.resolve(), Path(folder), arguments.seconds)


if __name__ == "__main__":
    main()
