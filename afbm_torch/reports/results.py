"""The results that users get: tables that print and draw themselves."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from afbm_torch.evaluation.results import Tables
from afbm_torch.reports.printing import averages_text, sweep_text
from afbm_torch.reports.sensing import is_sensing, sensing_text
from afbm_torch.reports.stored import read_tables


class Results(Tables):
    """What `evaluate`, `train` and `sense` return. Printing it gives their table.

    Each table is a list of dicts, one for each row of the CSV file of its name. A missing figure is
    None. `folder` is where the files were written, if they were.

    Examples:
        >>> link = at.Link(at.AFDM(64), at.ChannelModel("awgn"))
        >>> test = {"snr_db": [4], "frames": 99, "baselines": ["lmmse"]}
        >>> row = at.evaluate(link=link, progress=False, **test).rows[0]
        >>> row["detector"], row["frames"], row["ber_low"] < 0.0565 < row["ber_high"]
        ('lmmse', 99, True)
    """

    @classmethod
    def of(cls, tables: Tables, folder: Path | None) -> "Results":
        results = cls(**{table.name: getattr(tables, table.name) for table in fields(Tables)})
        results.folder = folder
        return results

    def __str__(self) -> str:
        if is_sensing(self.rows):
            return sensing_text(self.rows)
        if self.averages:
            return averages_text(self.averages, self.target)
        return sweep_text(self.rows, self.summary, self.gains)

    def plot(self, out: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw these results, and return matplotlib's figure. The options are those of `plot`."""
        from afbm_torch.reports.plotting import plot  # matplotlib takes a second to load.

        return plot(self, out=out, **options)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read the tables that a sweep or a training of any release has written.

    Args:
        folder: The `out` of that sweep or training.

    Returns:
        The results, as `evaluate` or `train` returned them.

    Examples:
        >>> link, test = at.MatrixLink(8, 4), {"snr_db": [4], "frames": 8, "baselines": ["lmmse"]}
        >>> _ = at.evaluate(link=link, out="runs/stored", progress=False, **test)
        >>> at.load_results("runs/stored").rows[0]["frames"]
        8
    """
    tables = read_tables(Path(folder))
    return Results.of(tables, tables.folder)
