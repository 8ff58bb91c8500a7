"""The size, luminance and colour of images, and resizing them."""

import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.core.errors import InputError

LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in Pillow and MATLAB's rgb2gray


def image_size_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Give the height and width of a set of grey or RGB images. Raises for any other shape."""
    if len(shape) == 3 or (len(shape) == 4 and shape[1] in (1, 3)):
        return shape[-2], shape[-1]
    hint = ""
    if len(shape) == 2:
        hint = (
            "; for one image add a first axis, for rows of features use features=precomputed, and for object labels "
            "features=scene_categories"
        )
    elif len(shape) == 4 and shape[-1] in (1, 3):
        hint = "; move the colour axis to second place"
    elif len(shape) == 4 and 4 in (shape[1], shape[-1]):
        hint = "; if the fourth channel is transparency, remove it"
    elif len(shape) == 4:
        hint = "; for several images a response, give them as brainenc.data.ImageSets"
    raise InputError(
        f"images must have shape (n, height, width) or (n, 1 or 3, height, width); got {tuple(shape)}{hint}"
    )


def frame_size_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Give the height and width of images, or of frames (n, n_frames, [1 or 3,] height, width)."""
    if len(shape) == 5 or (len(shape) == 4 and shape[-1] not in (1, 3)):
        if len(shape) == 5 and shape[2] not in (1, 3):
            raise InputError(f"frames must have shape (n, n_frames, 1 or 3, height, width); got {tuple(shape)}")
        if shape[-1] <= 4 and min(shape[-3:-1]) > 8:
            raise InputError(
                f"the stimuli of shape {tuple(shape)} seem to have {shape[-1]} channels on their last axis; keep 1 or "
                "3 of them, without transparency, and move them before height and width"
            )
        return shape[-2], shape[-1]
    return image_size_of(shape)


def luminance(images: Tensor) -> Tensor:
    """Compute the luminance (n, height, width) of grey or RGB images."""
    if images.ndim == 3:
        return images
    if images.shape[1] == 1:
        return images[:, 0]
    red, green, blue = images.unbind(1)
    # Written around green, so that a grey image stored as RGB keeps its values exactly.
    return green.lerp(red, LUMA[0]).add(blue - green, alpha=LUMA[2])


def opponent_planes(images: Tensor) -> Tensor:
    """Turn grey or RGB images into planes (n, 3, height, width) of luminance, red - green, and blue - yellow."""
    grey = luminance(images)
    red, green, blue = images.unbind(1) if images.ndim == 4 and images.shape[1] == 3 else (grey, grey, grey)
    return torch.stack([grey, red - green, blue - (red + green) / 2], 1)


def resize(images: object, size: tuple[int, int]) -> Tensor:
    """Crop images about their centre to the proportions of `size` (height, width), then resample with antialiasing."""
    batch = as_tensor(images, "images")
    height, width = frame_size_of(batch.shape)
    if (height, width) == size:
        return batch
    zoom = max(size[0] / height, size[1] / width)
    kept_height = max(1, round(size[0] / zoom))
    kept_width = max(1, round(size[1] / zoom))
    top = (height - kept_height) // 2
    left = (width - kept_width) // 2
    crop = batch[..., top : top + kept_height, left : left + kept_width].reshape(-1, 1, kept_height, kept_width)
    resampled = torch.nn.functional.interpolate(crop, size, mode="bilinear", antialias=True)
    return resampled.reshape(*batch.shape[:-2], *size)
