"""The interfaces of the card, power meter and camera, and the drivers of real ones."""

from aodlab.hardware.basler import BaslerCamera
from aodlab.hardware.cameras import SavedImages
from aodlab.hardware.card import Card
from aodlab.hardware.frames import read_frames
from aodlab.hardware.meters import ThorlabsPM100
from aodlab.hardware.pylablib_cameras import PylablibCamera

__all__ = ["BaslerCamera", "Card", "PylablibCamera", "SavedImages", "ThorlabsPM100", "read_frames"]
