"""Files as other programs write them."""

from pathlib import Path

import h5py
import numpy as np
from PIL import Image

AFFINE = np.array([[-2.0, 0, 0, 10], [0, 2.5, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])


def save_mat73(path, variables):
    """MATLAB's layout: a text header before the HDF5 content, all axes reversed, and text as UTF-16 codes."""

    def store(group, name, value):
        if isinstance(value, list):
            references = [store(group.require_group("#refs#"), f"{name}{i}", text).ref for i, text in enumerate(value)]
            value, kind = np.array([references], h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            value, kind = np.array([[ord(letter) for letter in value]], np.uint16), "char"
        else:
            kind = "double"
        stored = group.create_dataset(name, data=np.atleast_2d(value).T)
        stored.attrs["MATLAB_class"] = np.bytes_(kind)
        return stored

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_volume(path, values, affine=AFFINE, tr=None):
    import nibabel  # a GPU machine may lack it

    image = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    if tr is not None:
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = tr
    image.to_filename(path)
    return str(path)


def save_mgh(path, values):
    """Values (n_samples, n_vertices)."""
    import nibabel  # a GPU machine may lack it

    nibabel.MGHImage(np.asarray(values, np.float32).T[:, None, None], np.eye(4)).to_filename(path)
    return str(path)


def save_images(folder, images, names):
    for image, name in zip(images, names, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / name)
    return str(folder)


def save_video(path, frames, times=None, fps=25, aspect=None, rotation=0, options=None):
    """RGB frames (n, height, width, 3) as H.264 with little loss, at these `times` in seconds or else at `fps`."""
    from fractions import Fraction

    import av

    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("libx264", Fraction(fps).limit_denominator(1001), {"crf": "4", "bf": "0"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = "yuv444p"
        stream.codec_context.time_base = stream.time_base = Fraction(1, 90_000)
        if aspect:
            stream.codec_context.sample_aspect_ratio = Fraction(aspect)
        for number, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), "rgb24")
            frame.pts = round(90_000 * (number / fps if times is None else times[number]))
            frame.time_base = Fraction(1, 90_000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    if rotation:  # into the matrix of the track's header, as a phone writes it
        content = bytearray(Path(path).read_bytes())
        cosine, sine = (round(65536 * part(np.radians(rotation))) for part in (np.cos, np.sin))
        start = content.rindex(b"tkhd") + 44
        content[start : start + 20] = np.array([cosine, -sine, 0, sine, cosine], ">i4").tobytes()
        Path(path).write_bytes(content)
    return path
