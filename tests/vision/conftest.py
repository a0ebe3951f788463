import cv2
import pytest
from studio import Rig


@pytest.fixture
def rig(monkeypatch):
    """Every camera that is opened is this one."""
    made = Rig(lambda shown: shown[:48, :64])
    monkeypatch.setattr(cv2, "VideoCapture", lambda _: made)
    return made
