"""H.264 video that can be saved or shown in a page."""

import base64
import dataclasses
import io
import math
import tempfile
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Self

import imageio_ffmpeg
from PIL import Image, ImageDraw

from .._errors import InputError
from ._html import with_maths

MAX_PANELS = 12
_QUALITY = ["-crf", "25", "-preset", "faster", "-movflags", "+faststart", "-threads", "1"]


@dataclasses.dataclass(frozen=True, repr=False)
class Video:
    """A film held in memory. As the last line of a notebook cell it shows itself.

    Attributes:
        mp4: The bytes of an H.264 MP4 file.
        poster: The bytes of a JPEG of one frame, shown until the film is played.
        size: Width and height in pixels.
        seconds: Its length.
        caption: The text below it.
        alt: A description for readers who cannot see it.
    """

    mp4: bytes
    poster: bytes
    size: tuple[int, int]
    seconds: float
    caption: str = ""
    alt: str = "A MuJoCo simulation."

    def save(self, path: str | Path) -> None:
        """Write the MP4 file."""
        try:
            Path(path).write_bytes(self.mp4)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def embed(self, *, caption: str, alt: str) -> Self:
        """Return the video with a caption, which may hold ``$...$`` formulas, and a description."""
        return dataclasses.replace(self, caption=caption, alt=alt)

    def __repr__(self) -> str:
        return f"<video: {self.alt}>"

    def _repr_html_(self) -> str:
        caption = f"<figcaption>{with_maths(self.caption)}</figcaption>"
        return f'<figure class="video">{video_element(self)}{caption}</figure>'


def video_element(video: Video) -> str:
    """Return an HTML ``<video>`` element that holds the film."""
    film, poster = (base64.b64encode(data).decode() for data in (video.mp4, video.poster))
    return (
        f'<video controls loop muted playsinline width="{video.size[0]}" '
        f'style="max-width:100%" aria-label="{escape(video.alt)}" preload="metadata" '
        f'poster="data:image/jpeg;base64,{poster}" src="data:video/mp4;base64,{film}"></video>'
    )


def panel_size(count: int) -> tuple[int, int]:
    """Return the width and height of each of ``count`` panels."""
    if not 1 <= count <= MAX_PANELS:
        raise InputError(f"a video has from 1 to {MAX_PANELS} panels, got {count}")
    return (800, 500) if count == 1 else (480, 400) if count == 2 else (480, 360)


def encode(frames: Iterable[Sequence[Image.Image]], fps: float, poster: int) -> Video:
    """Make a video from each frame's panels, with frame number ``poster`` as its poster."""
    still, writer = io.BytesIO(), None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "video.mp4")
        try:
            for number, image in enumerate(map(_tile, frames)):
                if writer is None:
                    writer = imageio_ffmpeg.write_frames(
                        path,
                        image.size,
                        fps=fps,
                        codec="libx264",
                        quality=None,
                        macro_block_size=2,
                        ffmpeg_log_level="error",
                        output_params=_QUALITY,
                    )
                    writer.send(None)
                writer.send(image.tobytes())
                if number == poster:
                    image.save(still, "jpeg", quality=88)
        finally:
            if writer is not None:
                writer.close()
        return Video(path.read_bytes(), still.getvalue(), image.size, (number + 1) / fps)


def _tile(panels: Sequence[Image.Image]) -> Image.Image:
    columns = math.ceil(math.sqrt(len(panels)))
    width, height = panels[0].size
    sheet = Image.new("RGB", (columns * width, math.ceil(len(panels) / columns) * height), "white")
    for i, panel in enumerate(panels):
        x, y = i % columns * width, i // columns * height
        sheet.paste(panel, (x, y))
        if len(panels) > 1:
            ImageDraw.Draw(sheet).rectangle((x, y, x + width - 1, y + height - 1), None, "white", 2)
    return sheet
