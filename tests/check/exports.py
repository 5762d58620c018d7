"""Small exports as scanners write them."""

import io
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

PATIENT, BIRTH = "Quimby^Ramona", "20150307"


def dicom_files(data, number, description="bold", image_type="M", **fields):
    """A file for each slice, whose volumes are not counted, as GE's. Returns their contents by name."""
    files = {}
    for instance, (volume, k) in enumerate(np.ndindex(data.shape[3], data.shape[2]), 1):
        file = pydicom.Dataset()
        file.update(
            {
                "SOPClassUID": MRImageStorage,
                "SOPInstanceUID": generate_uid(entropy_srcs=[f"{number} {instance}"]),
                "SeriesInstanceUID": generate_uid(entropy_srcs=[str(number)]),
                "Modality": "MR",
                "PatientName": PATIENT,
                "PatientBirthDate": BIRTH,
                "SeriesNumber": number,
                "SeriesDescription": description,
                "ImageType": ["ORIGINAL", "PRIMARY", image_type],
                "ScanningSequence": "EP",
                "RepetitionTime": 2000,
                "EchoTime": 30,
                "AcquisitionNumber": 1,
                "InstanceNumber": instance,
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "ImagePositionPatient": [-76, -110, 9 * k - 40],
                "PixelSpacing": [8, 8],
                "SliceThickness": 9,
                **fields,
            }
        )
        file.set_pixel_data(
            data[:, :, k, volume].T.astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False
        )
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        content = io.BytesIO()
        file.save_as(content, enforce_file_format=True)
        files[f"i{number}{instance:05d}.MRDC.{instance}"] = content.getvalue()
    return files


def dump_files(data):
    """A PAR and REC pair for each volume, with the header of nibabel's own example. Volumes are 64×64×9."""
    example = (Path(nib.__file__).parent / "tests/data/phantom_EPI_asc_CLEAR_2_1.PAR").read_text("latin-1")
    head = [line for line in example.splitlines() if not re.match(r"\s*\d", line)]
    head = re.sub(r"(dynamics +: +)3", r"\g<1>1", "\n".join(head)).replace("2000.000", "2")
    rows = [line.split() for line in example.splitlines() if re.match(r"\s*\d", line)][:9]
    files = {}
    for volume in range(data.shape[3]):
        own = [[*row[:4], "16", *row[5:31], str(2 * volume), *row[32:]] for row in rows]
        files[f"Dump-{volume:04d}.par"] = "\n".join([head, *map(" ".join, own), ""]).encode("latin-1")
        files[f"Dump-{volume:04d}.rec"] = data[..., volume].astype("<u2").tobytes("F")
    return files


def export(folder, files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder
