from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image
from studio import SHEET

import jaxsar
from jaxsar.io import video
from jaxsar.io.video import VideoFrame, read_as_played, read_video, write_video

COLOUR = np.array([40, 200, 60])
RED_AND_BLUE = {601: (0.299, 0.114), 709: (0.2126, 0.0722)}


def yuv(colour, standard):
    red, blue = RED_AND_BLUE[standard]
    luma = colour @ [red, 1 - red - blue, blue] / 255
    return np.r_[16 + 219 * luma, 128 + 112 * (colour[[2, 0]] / 255 - luma) / (1 - blue, 1 - red)]


def encode(path, codec, form, frame, **tags):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 10, width=frame.width, height=frame.height, pix_fmt=form)
        for name, value in tags.items():
            setattr(stream.codec_context, name, value)
            setattr(frame, name, value)
        container.mux([*stream.encode(frame), *stream.encode()])
    return next(read_video(path)).picture.astype(int)


@pytest.mark.parametrize(("size", "standard"), [((720, 1280), 709), ((480, 640), 601)])
def test_untagged_video_has_the_colours_that_players_give_it(tmp_path, size, standard):
    planes = np.tile(yuv(COLOUR, standard).round().astype(np.uint8)[:, None, None], (1, *size))
    picture = encode(tmp_path / "a.mp4", "libx264", "yuv444p", av.VideoFrame.from_ndarray(planes, "yuv444p"))
    np.testing.assert_allclose(picture[9, 9], COLOUR, atol=2)


def test_written_video_is_bt709_and_says_so(tmp_path):
    write_video(tmp_path / "a.mp4", [VideoFrame(0, np.tile(COLOUR.astype(np.uint8), (32, 32, 1)))], 10)
    with av.open(tmp_path / "a.mp4") as container:
        frame = next(container.decode(video=0))
    assert (frame.colorspace, frame.color_primaries, frame.color_trc) == (1, 1, 1)
    np.testing.assert_allclose([bytes(plane)[0] for plane in frame.planes], yuv(COLOUR, 709), atol=2)


@pytest.mark.parametrize(
    ("name", "codec", "form"),
    [("a.mov", "qtrle", "argb"), ("a.mov", "prores_ks", "yuva444p10le"), ("a.webm", "libvpx-vp9", "yuva420p")],
)
def test_what_is_transparent_gets_no_light(tmp_path, name, codec, form):
    pixels = np.full((32, 96, 4), 200, np.uint8)
    pixels[..., 3] = np.repeat([0, 128, 255], 32)
    picture = encode(tmp_path / name, codec, form, av.VideoFrame.from_ndarray(pixels, "rgba"))
    np.testing.assert_allclose(picture[16, 16::32, 1], [0, 100, 200], atol=4)


def test_hdr_is_tone_mapped(tmp_path):
    """By ST 2084, these signals mean 1 nit, 203, which is paper white, and 1,000. Unmapped, they look washed out."""
    planes = np.full((3, 32, 96), 512, np.uint16)
    planes[0] = np.repeat(64 + 876 * np.array([0.15, 0.58, 0.752]), 32)
    frame = av.VideoFrame(96, 32, "yuv444p10le")
    for plane, values in zip(frame.planes, planes, strict=True):
        plane.update(np.pad(values, ((0, 0), (0, plane.line_size // 2 - 96))).tobytes())
    tags = {"color_trc": 16, "color_primaries": 9, "colorspace": 9}
    shadow, white, highlight = encode(tmp_path / "a.mkv", "ffv1", "yuv444p10le", frame, **tags)[16, 16::32, 1]
    assert 0 < shadow < 255 * 0.15 - 10
    assert highlight > 255 * 0.752 + 10
    assert 255 * 0.58 < white < highlight
    built = video._tone_map.cache_info().misses
    assert next(read_video(tmp_path / "a.mkv")).picture[16, 48, 1] == white
    assert video._tone_map.cache_info().misses == built


def test_a_damaged_packet_costs_only_its_picture(tmp_path):
    with av.open(path := tmp_path / "a.avi", "w") as container:
        stream = container.add_stream("mjpeg", 10, width=32, height=32, pix_fmt="yuvj420p")
        for index in range(12):
            (packet,) = stream.encode(av.VideoFrame.from_ndarray(np.full((32, 32, 3), 20 * index, np.uint8), "rgb24"))
            if index == 5:
                packet.update(bytes(packet.size))
            container.mux(packet)
    with pytest.warns(UserWarning, match="is damaged"):
        times, pictures = zip(*read_video(path), strict=True)
    assert np.round(10 * np.array(times)).tolist() == [0, 1, 2, 3, 4, *range(6, 12)]
    assert pictures[-1].mean() == pytest.approx(220, abs=2)


def test_a_picture_is_deinterlaced_and_has_square_pixels_but_a_film_stays_as_stored(tmp_path):
    with av.open(path := tmp_path / "a.mp4", "w") as container:
        stream = container.add_stream("libx264", 25, {"flags": "+ildct+ilme", "crf": "5"}, width=96, height=64)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        for index in range(6):
            edges = 8 * (2 * index + np.arange(64) % 2)
            fields = np.dstack([255 * (np.arange(96) < edges[:, None])] * 3).astype(np.uint8)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(fields, "rgb24")))
        container.mux(stream.encode())
    stored, played = list(read_video(path)), list(read_as_played(path, 4096))
    assert (stored[2].picture.shape[1], played[2].picture.shape[1]) == (96, 128)
    assert [each.time for each in played] == pytest.approx(np.arange(6) / 25)
    combs = [np.abs(np.diff(each[2].picture.astype(int), axis=0)).mean() for each in (stored, played)]
    assert combs[1] < 0.2 * combs[0]


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_an_animated_image_loops_at_its_own_pace(tmp_path, name):
    first, *rest = (Image.new("RGB", (8, 8), (level, 0, 0)) for level in (50, 150, 250))
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=[100, 300, 100], lossless=True)
    texture = jaxsar.Texture(tmp_path / name, jaxsar.Surface.of(SHEET.cloth(SHEET.flat, (0, 1, 0))))
    assert [texture.at(time)[0, 0, 0] for time in (0, 0.15, 0.35, 0.45, 0.55, 0.65)] == [50, 150, 150, 250, 50, 150]
