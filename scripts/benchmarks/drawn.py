"""Seeded grey images unlike photographs, drawn at four times their size and reduced."""

from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial import KDTree

SIDE = 256
ZOOM = 4
FONTS = [
    Path(matplotlib.get_data_path(), "fonts", "ttf", f"DejaVu{name}.ttf") for name in ("Sans", "Serif", "SansMono")
]


def drawing(rng):
    """Long thin lines and arcs on paper."""
    image = Image.new("L", (ZOOM * SIDE, ZOOM * SIDE), 240)
    pen = ImageDraw.Draw(image)
    for _ in range(22):
        pen.line(list(ZOOM * SIDE * rng.uniform(-0.2, 1.2, 4)), int(rng.integers(20, 90)), int(rng.integers(3, 7)))
    for _ in range(8):
        centre, radius = ZOOM * SIDE * rng.random(2), ZOOM * rng.uniform(10, 90)
        box = [*(centre - radius), *(centre + radius)]
        pen.arc(box, *rng.uniform(0, 360, 2), int(rng.integers(20, 90)), int(rng.integers(3, 7)))
    return np.array(image.reduce(ZOOM))


def circuit(rng):
    """Bright tracks in eight directions, between round pads."""
    image = Image.new("L", (ZOOM * SIDE, ZOOM * SIDE), 40)
    pen, pitch = ImageDraw.Draw(image), 6.3 * ZOOM
    for _ in range(60):
        track, heading = [pitch * rng.integers(0, 41, 2)], rng.integers(8)
        for _ in range(3):
            heading += rng.choice([-1, 1])
            direction = np.rint([np.cos(heading * np.pi / 4), np.sin(heading * np.pi / 4)])
            track.append(track[-1] + pitch * rng.integers(1, 6) * direction)
        pen.line([tuple(point) for point in track], 170, 2 * ZOOM, "curve")
        for end in (track[0], track[-1]):
            pen.ellipse([*(end - 3 * ZOOM), *(end + 3 * ZOOM)], 20, 225, 2 * ZOOM)
    return np.array(image.reduce(ZOOM))


def grains(rng):
    """An etched metal: cells of several greys, with dark boundaries."""
    places = (np.indices((2 * SIDE, 2 * SIDE)).reshape(2, -1).T + 0.5) / 2
    distances, nearest = KDTree(SIDE * rng.random((220, 2))).query(places, 2)
    boundary = np.exp(-np.square((distances[:, 1] - distances[:, 0]) / 1.3))
    grey = rng.uniform(130, 230, 220)[nearest[:, 0]] * (1 - 0.8 * boundary)
    return np.array(Image.fromarray(np.uint8(grey).reshape(2 * SIDE, -1)).reduce(2))


def page(rng):
    """Random words in one font."""
    size = int(rng.integers(11, 18))
    font = ImageFont.truetype(FONTS[rng.integers(len(FONTS))], size)
    image = Image.new("L", (SIDE, SIDE), int(rng.integers(225, 250)))
    ink, letters = int(rng.integers(10, 50)), list("eeettaaooiinnsshrrdlcumwfgypbvk")
    for top in range(2, SIDE, round(1.35 * size)):
        words = ("".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(14))
        ImageDraw.Draw(image).text((3, top), " ".join(words), ink, font)
    return np.array(image)


def write_images(folder, draw, count, seed):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(count):
        Image.fromarray(draw(np.random.default_rng([seed, index]))).save(folder / f"{index:04}.png")
    return folder
