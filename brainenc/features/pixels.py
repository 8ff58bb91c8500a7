"""The baseline that every other image model should beat."""

from torch import Tensor

from brainenc.data.images import luminance
from brainenc.features.base import ImageFeatures
from brainenc.solvers.map_stack import MapStack


class Pixels(ImageFeatures):
    """Each pixel's luminance as one feature, row by row from the top left.

    Args:
        image_size: pixels, one side or (height, width). By default it is taken from the training images.
    """

    storing = "nothing"

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [MapStack.filling(shape[-2:])]

    def methods_text(self, voxel: str) -> str:
        return "Features were the luminances of the images' pixels."

    def forward(self, images: Tensor) -> Tensor:
        """Flatten images.

        Args:
            images: (n, height, width) or (n, 3, height, width), on the training set's scale.

        Returns:
            (n, height * width), less the training mean, as shares of the training range.
        """
        grey = luminance(self._images(images))
        background, span = self._pixel_scale(grey)
        return (grey.flatten(1) - background) / span
