"""Draw the gallery's pictures from the built-in scenarios that its page names: python docs/gallery.py"""

import io
import re
from pathlib import Path

from PIL import Image

import epiopt

HERE = Path(__file__).parent
WIDTH, COLOURS = 900, 96  # pixels, and a palette: enough for a page, and light enough for the repository

if __name__ == "__main__":
    (HERE / "gallery").mkdir(exist_ok=True)
    for name in re.findall(r"\(gallery/([\w-]+)\.png\)", (HERE / "gallery.md").read_text(encoding="utf-8")):
        epiopt.plot(epiopt.run(name), stream := io.BytesIO())
        picture = Image.open(stream).convert("RGB")
        picture.thumbnail((WIDTH, WIDTH))
        picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(HERE / "gallery" / f"{name}.png", optimize=True)
