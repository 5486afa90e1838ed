"""What all results share: they display, save themselves, and point to our equivalents."""

import inspect
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg.exceptions import EteError
from etereg.reporting.summary import EteSummary
from etereg.reporting.summary2 import FrameSummary
from etereg.results import equivalents, storage


class Results(ABC):
    """Displays as its summary, and can be saved even if a score or a model is a lambda."""

    @abstractmethod
    def summary(self) -> EteSummary:
        """The results as a table, in text, HTML, LaTeX or CSV."""

    def summary2(
        self,
        *,
        alpha: float | None = None,
        title: str | None = None,
        float_format: str | None = None,
    ) -> FrameSummary:
        """The summary with its tables as data frames, as statsmodels' ``summary2()`` gives it.

        Parameters
        ----------
        alpha : float, optional
            As in `summary`.
        title : str, optional
            In place of the summary's own.
        float_format : str, optional
            For the table of ``params``, such as ``"%.2f"``.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            ``tables[0]`` is the design. For results with ``params``, ``tables[1]`` holds them,
            unrounded and under statsmodels' column names.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> res.summary2().tables[1].columns.tolist()
        ['Coef.', 'Std.Err.', 'z', 'P>|z|', '[0.025', '0.975]']
        """
        summarise: Any = self.summary
        if alpha is not None and "alpha" not in inspect.signature(summarise).parameters:
            raise EteError(f"The summary of {type(self).__name__} takes no alpha. Leave it out.")
        summary = summarise() if alpha is None else summarise(alpha)
        return FrameSummary(summary, self._params_frame(alpha or 0.05), title, float_format)

    def save(self, path: storage.Destination, remove_data: bool = False) -> None:
        """Write the results to a pickle file, whole or not at all. `etereg.load` reads it.

        Parameters
        ----------
        path : str, path or binary file
            An existing file is replaced only once the new one is complete.
        remove_data : bool
            Only False is accepted: later analyses need the rows, so the file holds them.

        Returns
        -------
        None

        Examples
        --------
        >>> import io
        >>> from etereg import datasets, ete, load
        >>> res, file = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)), io.BytesIO()
        >>> res.save(file)
        >>> load(io.BytesIO(file.getvalue())).params.equals(res.params)
        True
        """
        if remove_data:
            raise equivalents.explain(self, "remove_data")
        storage.save(self, path)

    load = staticmethod(storage.load)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> Any:
        return storage.pack(self, Results)

    def __setstate__(self, state: Any) -> None:
        storage.unpack(self, state)

    if not TYPE_CHECKING:  # or every misspelt member would pass the type check

        def __getattr__(self, name: str) -> Any:
            if name in equivalents.KNOWN and not hasattr(type(self), name):
                raise equivalents.explain(self, name)
            return object.__getattribute__(self, name)

    def _params_frame(self, alpha: float) -> pd.DataFrame | None:
        return None
