"""Variable names as Matplotlib can draw them: literally, at a bounded length, in any script."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.textpath import text_to_path

from ngdag_jax.views.text import escaped, plain

_LONGEST = 28
# Matplotlib 3.11 ships this font, which has a placeholder for every character.
_PLACEHOLDERS = "Last Resort High-Efficiency"


@dataclass(frozen=True)
class Labels:
    texts: list[str]
    families: list[str]
    _widths: dict[str, float] = field(default_factory=dict)

    @property
    def style(self) -> dict[str, Any]:
        """Text properties under which no name is read as mathematics or TeX."""
        return {"fontfamily": self.families, "parse_math": False, "usetex": False}

    def width(self, text: str, size: float) -> float:
        """In points."""
        if text not in self._widths:
            font = font_manager.FontProperties(family=self.families, size=1)
            self._widths[text] = text_to_path.get_text_width_height_descent(text, font, False)[0]
        return size * self._widths[text]


def make_labels(names: Sequence[str], *, for_browser: bool = False) -> Labels:
    """Labels, with the installed fonts that they need.

    A character that no installed font has is spelt as an escape, so that names stay distinct.
    A browser brings its own fonts, so there it is kept.
    """
    texts = _shortened([plain(name) for name in names])
    families = list(mpl.rcParams["font.family"])
    usual = font_manager.findfont(font_manager.FontProperties(family=families))
    missing = _missing_from(usual, frozenset("".join(texts)))
    if missing and for_browser:
        installed = {font.name for font in font_manager.fontManager.ttflist}
        return Labels(texts, [*families, *installed & {_PLACEHOLDERS}])
    fallbacks, missing = _fallbacks(missing)
    texts = ["".join(escaped(c) if c in missing else c for c in text) for text in texts]
    return Labels(texts, [*families, *fallbacks])


def _shortened(names: list[str]) -> list[str]:
    half = _LONGEST // 2
    short = [n if len(n) <= _LONGEST else f"{n[:half]}…{n[1 - half :]}" for n in names]
    uses = Counter(short)
    return [text if uses[text] == 1 else f"{text} #{j + 1}" for j, text in enumerate(short)]


def _missing_from(path: str, characters: frozenset[str]) -> frozenset[str]:
    font = font_manager.get_font(path)
    return frozenset(c for c in characters if not font.get_char_index(ord(c)))


@cache
def _fallbacks(missing: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Installed families that have some of these characters, and the characters still missing."""
    found = []
    regular = {
        font.name
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight == 400 and "lastresort" not in _key(font.name)
    }
    for family in sorted(regular, key=lambda name: ("sans" not in _key(name), name)):
        if not missing:
            break
        try:
            path = font_manager.findfont(font_manager.FontProperties(family=[family]))
            left = _missing_from(path, missing)
        except (OSError, RuntimeError):  # a font that FreeType cannot open or scale
            continue
        if left != missing:
            found.append(family)
        missing = left
    return tuple(found), missing


def _key(family: str) -> str:
    return family.lower().replace(" ", "")
