"""What `compare` returns."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from ngdag_jax.posterior.comparison import LEAST_DIFFERENCE
from ngdag_jax.views.text import counted, plain

_MOST_EDGES = 20


@dataclass(frozen=True, repr=False)
class Comparison:
    """Fits side by side. Higher scores are better, and differences are from the best fit.

    Attributes:
        fits: A row for each fit, with its log evidence and mean log predictive density, and errors.
        edges: The pairs whose adjacency or direction depends on the fit, most different first.
        notes: How the scores were made, and why any is missing.
    """

    fits: pd.DataFrame
    edges: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        fits, edges = self._shown()
        blocks = [
            fits.to_string(),
            "\n".join(textwrap.fill(plain(note), 80) for note in self.notes),
            textwrap.fill(self._edge_sentence(), 80),
            "" if edges.empty else edges.to_string(index=False),
        ]
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        fits, edges = self._shown()
        notes = "".join(f"<p>{escape(plain(n))}</p>" for n in (*self.notes, self._edge_sentence()))
        table = "" if edges.empty else edges.to_html(index=False)
        return f'<div class="tex2jax_ignore mathjax_ignore">{fits.to_html()}{notes}{table}</div>'

    def _shown(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        def text(value: object, digits: int) -> str:
            if isinstance(value, float):
                return "unknown" if pd.isna(value) else f"{value:,.{digits}f}"
            return plain(value)

        fits = self.fits.rename_axis(None).map(text, digits=3)
        for name in ("log_evidence", "log_bayes_factor"):
            fits[name] += (" ± " + fits.pop(f"{name}_mcse")).where(
                self.fits[f"{name}_mcse"] > 0, ""
            )
        fits = fits.T.rename(columns=plain)
        return fits, self.edges.head(_MOST_EDGES).map(text, digits=2).rename(columns=plain)

    def _edge_sentence(self) -> str:
        limit = f"by {LEAST_DIFFERENCE:g} or more in probability, beyond Monte Carlo error"
        if not self.fits["converged"].all():
            limit = f"by {LEAST_DIFFERENCE:g} or more in probability so far"
            if self.edges.empty:
                return "Whether the fits agree on the edges is not known until they converge."
        if self.edges.empty:
            return f"No edge differs between the fits {limit}."
        first = f" The first {_MOST_EDGES}:" if len(self.edges) > _MOST_EDGES else ""
        return f"The fits differ on {counted(len(self.edges), 'pair')} {limit}.{first}"
