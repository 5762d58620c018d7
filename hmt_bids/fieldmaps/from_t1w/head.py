"""What a T1w predicts of an EPI image of the same head, at the points of a lattice in and around the brain."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.masks import dilated, eroded
from hmt_bids.registration.volumes import box_around, coarsened, cropped, sample, smoothed

SPACING_MM = 4.0
_AROUND_MM, _RIM_MM, _CLASSES_MM = 5.0, 3.0, 2.0
#: The T1w's intensities, over white matter's, between which the EPI's is linear. They are for the brain, its rim,
#: the layer around it, where what is dark is often fluid, and the skull and scalp.
_KNOTS = ((0.15, 0.4, 0.6, 0.75, 0.9, 1.05), (0.15, 0.5, 0.8), (0.1, 0.5, 1.2), (0.1, 0.5, 1.2))


@dataclass(frozen=True, eq=False)
class Head:
    """In the T1w's world."""

    lattice: Volume  # true at the points
    points: np.ndarray  # (n, 3)
    depth_mm: np.ndarray  # (n,): below the brain's surface, and 0 outside
    sound: np.ndarray  # (n,): in the T1w's field of view, and clear of any lesion
    t1w: Volume
    classes: list[Volume]  # the share of each, of which an EPI image is a weighted sum
    standard_from_t1w: np.ndarray  # affine

    @classmethod
    def of(
        cls, t1w: Volume, brain: np.ndarray, lesion: Volume | None, standard_from_t1w: np.ndarray
    ) -> "Head":
        box = box_around(brain, t1w.affine, 20.0)
        t1w, brain = cropped(t1w, box), brain[box]
        classes, mask = _classes(t1w, brain), coarsened(Volume(brain, t1w.affine), _CLASSES_MM)
        inside = mask.data > 0.5
        corners = transform(mask.affine, np.argwhere(inside))
        affine = from_matvec(SPACING_MM * np.eye(3), corners.min(axis=0) - 4 * SPACING_MM)
        points = grid_points(tuple((np.ptp(corners, axis=0) / SPACING_MM + 10).astype(int)), affine)
        used = sample(Volume(dilated(inside, mask.affine, _AROUND_MM), mask.affine), points) > 0.5
        points = points[used]
        depth = ndimage.distance_transform_edt(inside, voxel_sizes(mask.affine))
        sound = sample(Volume(np.ones_like(mask.data), mask.affine), points) > 0.99
        if lesion:
            sound &= sample(smoothed(coarsened(lesion, _CLASSES_MM), 6.0), points) < 0.05
        depth_mm = sample(Volume(depth, mask.affine), points)
        return cls(
            Volume(used, affine),
            points,
            depth_mm,
            sound,
            coarsened(t1w, _CLASSES_MM),
            classes,
            standard_from_t1w,
        )

    @property
    def in_brain(self) -> np.ndarray:
        return self.depth_mm > 1.0

    def shares(self, fwhm_mm: float) -> np.ndarray:
        """(4, n, classes): as an image of this resolution sees them, and their slopes along each axis."""

        def at_points(share: Volume) -> list[np.ndarray]:
            seen = smoothed(share, fwhm_mm)
            slopes = [
                (sample(seen, self.points + step) - sample(seen, self.points - step)) / 2
                for step in np.eye(3)
            ]
            return [sample(seen, self.points), *slopes]

        return np.stack(in_threads(at_points, self.classes), axis=-1)


def _classes(t1w: Volume, brain: np.ndarray) -> list[Volume]:
    level = t1w.data / np.percentile(t1w.data[brain], 85)
    inner, near = eroded(brain, t1w.affine, _RIM_MM), dilated(brain, t1w.affine, _RIM_MM)

    def share(zone: np.ndarray, knots: tuple[float, ...], hat: np.ndarray) -> Volume:
        data = np.zeros(zone.shape, np.float32)
        data[zone] = np.interp(level[zone], knots, hat)
        return coarsened(Volume(data, t1w.affine), _CLASSES_MM)

    zones = zip((inner, brain & ~inner, near & ~brain, ~near), _KNOTS, strict=True)
    return in_threads(
        lambda each: share(*each), [(*each, hat) for each in zones for hat in np.eye(len(each[1]))]
    )
