"""Apertures, or maps of contrast that were computed elsewhere."""

from typing import Any

from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.core.errors import optional, positive_number
from brainenc.data.frames import grey_frames
from brainenc.data.images import frame_size_of
from brainenc.features.base import FeatureModel, MapGrid


class Maps(FeatureModel):
    """Hands each frame to the head as a map, with its values unchanged. 0 means that nothing was shown there.

    Args:
        field_of_view: degrees across the longer side.
    """

    storing = "nothing"
    gives = "maps"

    def __init__(self, field_of_view: float | None = None) -> None:
        super().__init__()
        self.field_of_view = optional(positive_number, "field_of_view", field_of_view)

    def methods_text(self, voxel: str) -> str:
        return ""

    def settings(self) -> dict[str, Any]:
        return {"field_of_view": self.field_of_view}

    @property
    def takes_images(self) -> bool:
        return True

    def check_shape(self, shape: tuple[int, ...]) -> None:
        frame_size_of(shape)

    def map_grid(self, shape: tuple[int, ...]) -> MapGrid:
        return MapGrid(1 / max(shape[-2:]), self.field_of_view)

    def forward(self, stimuli: Tensor) -> Tensor:
        """Lay the stimuli out as frames.

        Args:
            stimuli: images, or frames (n, n_frames, height, width).

        Returns:
            Maps (n, n_frames, height, width).
        """
        batch = as_tensor(stimuli, "stimuli")
        self.check_shape(batch.shape)
        return grey_frames(batch)
