"""Show a returned figure once in a notebook.

Jupyter echoes a cell's last value, and the inline backend then draws every open figure.
"""

import sys
from functools import partial
from typing import Any


def show_once(figure: Any) -> None:
    """Drop one of the two copies of ``figure``. Outside a notebook, nothing is changed."""
    import matplotlib
    import matplotlib.pyplot as plt

    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is None or "inline" not in matplotlib.get_backend() or not plt.isinteractive():
        return
    if plt.fignum_exists(getattr(figure, "number", -1)):
        figure._ipython_display_ = partial(_first_display, figure)


def _first_display(figure: Any) -> None:
    """IPython calls this in place of its formatters, unless it raises NotImplementedError."""
    import matplotlib.pyplot as plt

    del figure._ipython_display_
    is_open = plt.fignum_exists(figure.number) and plt.figure(figure.number) is figure
    hook = sys.modules["IPython"].get_ipython().displayhook
    if not hasattr(hook, "msg"):  # not ipykernel, so show it now and not again
        plt.close(figure)
    elif hook.msg is not None and is_open:  # ipykernel holds a message while it echoes a value
        return  # the backend draws the figure at the end of the cell, in its turn
    raise NotImplementedError
