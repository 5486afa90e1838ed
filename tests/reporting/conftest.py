import matplotlib.pyplot as plt
import pytest

from etereg.reporting import report


@pytest.fixture
def unrendered(monkeypatch):
    """Reports build their figures but do not render them, which would take most of the time."""

    def image(drawing):
        plt.close(drawing.draw())
        return "", False

    monkeypatch.setattr(report, "_image", image)
