"""What a run says of its slice order, in the terms of its own file and sidecar."""

from typing import Any

import numpy as np

from hmt_bids.bids.headers import Storage
from hmt_bids.bids.raw.timing import VOLUME_LEVEL, Sidecar, is_listed_backward
from hmt_bids.core.acquisition import Acquisition, OrderFinding
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.slice_orders import known_orders


def describe_finding(
    finding: OrderFinding | None, storage: Storage, sidecar: Sidecar
) -> dict[str, Any] | None:
    """Its entry in the quality file."""
    if finding is None or finding.order is None:
        return None
    listed = storage.stored_slices[:: -1 if is_listed_backward(sidecar) else 1]
    places = finding.order.places[listed]
    return {
        "order": str(
            next(order for order in known_orders(len(places)) if np.array_equal(order.places, places))
        ),
        "multiband_factor": finding.order.bands,
        "lead": round(finding.margin, 1),
        "SliceTiming": None if finding.offsets_s is None else finding.offsets_s[listed].round(4).tolist(),
    }


def notes_on_order(
    finding: OrderFinding | None, acquisition: Acquisition, storage: Storage, sidecar: Sidecar
) -> tuple[Note, ...]:
    """``acquisition`` is the one that was stated."""
    if finding is None:
        return ()
    found = describe_finding(finding, storage, sidecar)
    if finding.declined or found is None:
        return (
            remark(
                Code.NO_SLICE_TIMES,
                f"There is no usable SliceTiming, and no order was inferred, because {finding.declined}, "
                f"{VOLUME_LEVEL} If you know it, add it to the sidecar or pass --slice-order.",
            ),
        )
    lead, to_paste = f"{found['lead']} standard errors", f'"SliceTiming": {found["SliceTiming"]}'
    if acquisition.timing_source == "unknown":
        return (
            remark(
                Code.ORDER_INFERRED,
                f"There is no usable SliceTiming. The run's own motion shows the order {found['order']}, which leads "
                f"every other by {lead}. It serves tracking, and slice-time correction only with --slice-order auto. "
                f"For the sidecar: {to_paste}",
            ),
        )
    stated = "SliceTiming" if acquisition.timing_source == "sidecar" else "--slice-order"
    contradicted = Note(
        Code.ORDER_CONTRADICTED,
        f"The run's own motion contradicts {stated}: the order {found['order']} fits better, by {lead}. It serves "
        f"tracking in their place, and slice-time correction only with --slice-order auto. Check the protocol, "
        f"which may have had {to_paste}",
    )
    return (contradicted,)
