"""What all results share: they display, save themselves, and point to our equivalents."""

import inspect
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import pandas as pd

from etereg._pickling import PickledByName
from etereg.base import missing_member_hints, storage
from etereg.exceptions import EteError
from etereg.reporting.summary import EteSummary
from etereg.reporting.summary2 import FrameSummary


class Results(PickledByName, ABC):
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
            Write a small file without the rows, for the results of `ete`. It keeps the estimates,
            the summary, the curve, the groups, targeting and the report. Groups and targeting then
            work on bins of the score, of at least 20 people each. ``predict`` is kept for the
            learners "glm" and "lasso", since other models can hold people's values. The names of
            a factor's levels stay. These results themselves are not changed.

        Examples
        --------
        >>> import io
        >>> from etereg import datasets, ete, load
        >>> res, file = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)), io.BytesIO()
        >>> res.save(file)
        >>> load(io.BytesIO(file.getvalue())).params.equals(res.params)
        True
        """
        storage.save(self._without_rows() if remove_data else self, path)

    load = staticmethod(storage.load)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> Any:
        return storage.pack(self, Results)

    def __setstate__(self, state: Any) -> None:
        storage.unpack(self, state, Results)

    if not TYPE_CHECKING:  # or every misspelt member would pass the type check

        def __getattr__(self, name: str) -> Any:
            if name in missing_member_hints.KNOWN and not hasattr(type(self), name):
                raise missing_member_hints.explain(self, name)
            return object.__getattribute__(self, name)

    def _without_rows(self) -> "Results":
        raise EteError(
            f"{type(self).__name__} cannot be saved without its rows. Save the results of ete() "
            "with remove_data=True, or write this one's tidy() or summary().as_csv() to a file."
        )

    def _params_frame(self, alpha: float) -> pd.DataFrame | None:
        return None
