import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from brainenc import InputError
from brainenc.data import read_film
from tests.writers import save_images, save_video


def counting_frames(n, height=32, width=48):
    """Frame k has the grey level 4 k."""
    return np.broadcast_to(4 * np.arange(n, dtype=np.uint8)[:, None, None, None], (n, height, width, 3))


def numbers_on_screen(film, seconds):
    return np.rint(film.frames.read(film.on_screen(np.array(seconds))).mean((1, 2, 3)) / 4).tolist()


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_timestamps_say_what_is_on_the_screen(suffix, tmp_path):
    ntsc = read_film(save_video(tmp_path / f"a.{suffix}", counting_frames(60), fps=30_000 / 1001))
    assert (ntsc.fps, ntsc.duration) == pytest.approx((29.97, 2.002), abs=0.02)
    assert numbers_on_screen(ntsc, [0, 1.9675, 1.9695]) == [0, 58, 59]  # at 30 a second, both would be frame 59
    variable = read_film(save_video(tmp_path / f"b.{suffix}", counting_frames(5), times=[0, 0.04, 0.6, 0.64, 1.5]))
    assert numbers_on_screen(variable, [0.02, 0.5, 0.62, 1.4, 1.51]) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("rotation", [90, 180, -90])
def test_a_turned_video_with_wide_pixels_is_shown_upright(rotation, tmp_path):
    stored = np.zeros((3, 32, 32, 3), np.uint8)
    stored[:, :16, :8] = 250
    film = read_film(save_video(tmp_path / "a.mp4", stored, aspect=2, rotation=rotation))
    expected = np.rot90(stored[0, ..., 0].repeat(2, 1), rotation // 90)
    assert np.abs(film[0][0] - expected.astype(float)).mean() < 4
    assert read_film(tmp_path / "a.mp4", image_size=16).shape == (3, 3, 16, 16)


def test_folders_and_arrays_are_films_at_a_given_rate(rng, tmp_path):
    frames = rng.integers(0, 256, (12, 8, 10, 3), dtype=np.uint8)
    np.save(tmp_path / "a.npy", frames)
    save_images(tmp_path / "frames", frames, [f"{number}.png" for number in range(12)])
    for source in (frames, tmp_path / "a.npy", tmp_path / "frames"):
        film = read_film(source, fps=4)
        np.testing.assert_array_equal(film[:], frames.transpose(0, 3, 1, 2))
        assert film.duration == 3
    with pytest.raises(InputError, match="states no frame rate"):
        read_film(frames)


@pytest.mark.parametrize("name", ["a.mp4", "fast.mp4", "a.mkv"])
@pytest.mark.parametrize("harm", ["cut", "noise", "empty", "text"])
def test_a_damaged_file_gets_one_line(name, harm, rng, tmp_path, capfd):
    options = {"movflags": "faststart"} if name == "fast.mp4" else None
    path = save_video(tmp_path / name, rng.integers(0, 256, (50, 32, 32, 3), dtype=np.uint8), options=options)
    whole = path.read_bytes()
    half = len(whole) // 2
    harmed = {"cut": whole[:half], "noise": whole[:half] + rng.bytes(9000) + whole[half + 9000 :], "empty": b""}
    path.write_bytes(harmed.get(harm, b"no film"))
    with pytest.raises(InputError, match=f"^{path} [^\n]*(damaged|cut)[^\n]*$"):
        read_film(path)
    assert capfd.readouterr().err == ""


def test_a_playlist_reads_no_other_file(tmp_path):
    save_video(tmp_path / "other.mp4", counting_frames(5))
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(InputError):
        read_film(tmp_path / "list.mp4")


@pytest.mark.slow
def test_the_real_clips_have_their_rates(real_data):
    films = [read_film(real_data(f"videos/{name}-detection.mp4")) for name in ("car", "bottle")]
    assert [film.fps for film in films] == pytest.approx([12.5, 29.83], abs=0.01)
    assert films[0].shape[1:] == (3, 96, 171)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_memory_does_not_grow_with_a_films_length(rng, tmp_path):
    picture = rng.integers(0, 256, (96, 3200, 3), dtype=np.uint8).cumsum(1, np.uint8) // 8
    for n in (100, 3000):
        save_video(
            tmp_path / f"{n}.mp4", np.lib.stride_tricks.sliding_window_view(picture, 170, 1).transpose(1, 0, 3, 2)[:n]
        )
    program = (
        "from brainenc.data import read_film; from brainenc.check.measures import host_gb\n"
        "for n in (100, 3000): film = read_film(f'{n}.mp4'); print(host_gb('VmHWM'))"
    )
    short, long = map(float, subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).split())
    assert long - short < 0.03  # its frames take 0.15 GB
