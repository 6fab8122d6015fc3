"""Warnings about labels that may not mean what they say."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from ngdag_jax.data.names import listed, quoted, quoted_list
from ngdag_jax.data.readers.cells import MISSING


def screen_labels(labels: dict[str, Sequence[str]]) -> list[str]:
    """For each column, of labels that are spelt nearly alike, or that often mean a gap."""
    warnings = []
    for name, own in labels.items():
        alike = defaultdict(list)
        for label in own:
            alike[" ".join(unicodedata.normalize("NFKC", label).casefold().split())].append(label)
        if twins := [_shown(group) for group in alike.values() if len(group) > 1]:
            warnings.append(
                f"In {quoted(name)}, labels that differ only in case, spacing or Unicode form "
                f"count as different: {listed(twins, 4)}. If they are the same, spell them alike."
            )
        if marks := [label for label in own if label in MISSING - {"", "-"}]:
            warnings.append(
                f"In {quoted(name)}, {quoted_list(marks)} counts as a label like any other. If it "
                "marks a missing cell, fill in those cells or leave out their rows."
            )
    return warnings


def _shown(twins: list[str]) -> str:
    look_alike = len({unicodedata.normalize("NFKC", label) for label in twins}) < len(twins)
    return " and ".join(ascii(quoted(t))[1:-1] if look_alike else quoted(t) for t in twins)
