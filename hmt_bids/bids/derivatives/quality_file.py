"""A run's quality file."""

from pathlib import Path
from typing import Any

import msgspec

from hmt_bids.bids.derivatives import migration
from hmt_bids.bids.derivatives.names import entities_of
from hmt_bids.bids.derivatives.readers import damaged, read_json
from hmt_bids.bids.derivatives.records import as_json
from hmt_bids.bids.derivatives.writers import write_json
from hmt_bids.confounds.run_quality import Quality


def write_quality(path: Path, quality: Quality) -> None:
    write_json(path, entries_of(quality))


def entries_of(quality: Quality) -> dict[str, Any]:
    return msgspec.json.decode(as_json(quality)) | {"warnings": quality.warnings, "doubts": quality.doubts}


def read_quality(path: Path) -> Quality:
    content = read_json(path)
    try:
        return migration.upgraded_quality(content, entities_of(path.name)["sub"])
    except KeyError as error:
        raise damaged(path, f"it lacks {error}") from error
    except (msgspec.ValidationError, TypeError, AttributeError) as error:
        raise damaged(path, str(error)) from error
