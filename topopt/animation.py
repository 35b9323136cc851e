"""`topopt export DIR FILE.gif`: a run's frames as an animation."""

from pathlib import Path

from PIL import Image

from topopt.film import Film, thin_out
from topopt.output import replacing_file
from topopt.pictures.film import frame_pixels

MOST_FRAMES = 60
SECONDS, LAST_SECONDS = 6.0, 2.5  # for the run, and then on its final design


def write_gif(folder: Path, file: Path) -> int:
    """Returns the number of frames."""
    film = Film.read(folder.parent if folder.is_file() else folder)
    frames = thin_out(film.frames, MOST_FRAMES)
    with replacing_file(file) as staged:
        first, *rest = (Image.fromarray(frame_pixels(film, frame)) for frame in frames)
        each = 1000 * min(SECONDS / len(frames), 0.6)
        durations = [each] * len(rest) + [1000 * LAST_SECONDS]
        first.save(staged, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return len(frames)
